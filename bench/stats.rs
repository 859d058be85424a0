//! Order statistics.

/// Measurements in ascending order. Every figure of an empty sample is NaN.
pub struct Sample(Vec<f64>);

impl Sample {
    pub fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let mut values: Vec<_> = values.into_iter().collect();
        values.sort_by(f64::total_cmp);
        Self(values)
    }

    /// By nearest rank, so always a value that was measured.
    pub fn percentile(&self, percent: usize) -> f64 {
        let rank = (self.0.len() * percent).div_ceil(100);
        self.0.get(rank.saturating_sub(1)).copied().unwrap_or(f64::NAN)
    }

    pub fn median(&self) -> f64 {
        self.percentile(50)
    }

    /// Half the interquartile range, as a share of the median.
    pub fn spread(&self) -> f64 {
        (self.percentile(75) - self.percentile(25)) / 2.0 / self.median()
    }
}

/// One series of measurements against another that was taken in the same rounds.
#[derive(Clone, Copy)]
pub struct Ratio {
    /// The median of the rounds' own ratios. Drift that slows a whole round cancels out of it.
    pub median: f64,
    /// The 95% confidence interval of that median. Fewer than six rounds give none.
    pub interval: Option<(f64, f64)>,
}

impl Ratio {
    pub fn paired(figures: &[f64], base: &[f64]) -> Self {
        let ratios = Sample::of(figures.iter().zip(base).map(|(figure, base)| figure / base));
        // The number of ratios below the true median is binomial, whatever their distribution.
        // This is the normal approximation of its lower 2.5% point.
        let count = ratios.0.len();
        let rank = ((count as f64 + 1.0 - 1.96 * (count as f64).sqrt()) / 2.0) as usize;
        let interval = (rank > 0).then(|| (ratios.0[rank - 1], ratios.0[count - rank]));
        Self { median: ratios.median(), interval }
    }
}

/// The share of `items` that pass `test`.
pub fn share<T>(items: impl IntoIterator<Item = T>, test: impl Fn(T) -> bool) -> f64 {
    let count = |(passed, all), item| (passed + u32::from(test(item)), all + 1);
    let (passed, all) = items.into_iter().fold((0, 0), count);
    f64::from(passed) / f64::from(all)
}
