//! The counters behind the metrics and `status`.
//!
//! Every hit is counted, so threads must not contend for a counter. Each worker thread adds to its
//! own copy (a shard) in cache lines of its own, and a reader sums the shards.

use std::cell::Cell;
use std::marker::PhantomData;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use strum::VariantArray;

/// One count for each variant of `E`.
pub struct Tally<E> {
    cells: Cells,
    variants: PhantomData<E>,
}

impl<E: VariantArray + Copy + PartialEq> Tally<E> {
    pub fn count(&self, variant: E) {
        self.cells.add(Self::index(variant), 1);
    }

    pub fn get(&self, variant: E) -> u64 {
        self.cells.sum(Self::index(variant))
    }

    pub fn iter(&self) -> impl Iterator<Item = (E, u64)> {
        E::VARIANTS.iter().map(|&variant| (variant, self.get(variant)))
    }

    pub fn total(&self) -> u64 {
        self.iter().map(|(_, count)| count).sum()
    }

    fn index(variant: E) -> usize {
        let index = E::VARIANTS.iter().position(|&each| each == variant);
        index.expect("VARIANTS lists every variant")
    }
}

impl<E: VariantArray> Default for Tally<E> {
    fn default() -> Self {
        Self { cells: Cells::new(E::VARIANTS.len()), variants: PhantomData }
    }
}

/// Durations, counted in buckets.
pub struct Histogram {
    /// Upper bounds in milliseconds.
    bounds: &'static [u64],
    /// One for each bound, one for the rest, and the sum in microseconds.
    cells: Cells,
}

/// A [`Histogram`] as it was at one moment.
pub struct Distribution {
    /// Each upper bound with the number of observations at or under it.
    pub buckets: Vec<(Duration, u64)>,
    pub count: u64,
    pub sum: Duration,
}

impl Histogram {
    pub fn new(bounds: &'static [u64]) -> Self {
        let cells = Cells::new(bounds.len() + 2);
        Self { bounds, cells }
    }

    pub fn observe(&self, span: Duration) {
        let micros = span.as_micros() as u64;
        let bucket = self.bounds.partition_point(|bound| bound * 1000 < micros);
        self.cells.add(bucket, 1);
        self.cells.add(self.bounds.len() + 1, micros);
    }

    pub fn read(&self) -> Distribution {
        let mut count = 0;
        let buckets = self.bounds.iter().enumerate().map(|(bucket, &bound)| {
            count += self.cells.sum(bucket);
            (Duration::from_millis(bound), count)
        });
        Distribution {
            buckets: buckets.collect(),
            count: count + self.cells.sum(self.bounds.len()),
            sum: Duration::from_micros(self.cells.sum(self.bounds.len() + 1)),
        }
    }
}

/// Gives the calling thread its own copy of every counter. Other threads share one.
pub fn claim_shard() {
    static CLAIMED: AtomicUsize = AtomicUsize::new(0);
    SHARD.set(1 + CLAIMED.fetch_add(1, Relaxed) % (*SHARDS - 1));
}

static SHARDS: LazyLock<usize> =
    LazyLock::new(|| 1 + std::thread::available_parallelism().map_or(4, |n| n.get().clamp(4, 16)));

thread_local! {
    static SHARD: Cell<usize> = const { Cell::new(0) };
}

struct Cells {
    lines: Box<[Line]>,
    lines_per_shard: usize,
}

#[derive(Default)]
#[repr(align(64))]
struct Line([AtomicU64; 8]);

impl Cells {
    fn new(count: usize) -> Self {
        let lines_per_shard = count.div_ceil(8);
        let lines = (0..lines_per_shard * *SHARDS).map(|_| Line::default());
        Self { lines: lines.collect(), lines_per_shard }
    }

    fn add(&self, index: usize, amount: u64) {
        self.cell(SHARD.get(), index).fetch_add(amount, Relaxed);
    }

    fn sum(&self, index: usize) -> u64 {
        let shards = (0..*SHARDS).map(|shard| self.cell(shard, index).load(Relaxed));
        shards.fold(0, u64::wrapping_add)
    }

    fn cell(&self, shard: usize, index: usize) -> &AtomicU64 {
        &self.lines[shard * self.lines_per_shard + index / 8].0[index % 8]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn observations_from_every_thread_add_up() {
        let histogram = Histogram::new(&[1, 10]);
        std::thread::scope(|scope| {
            for millis in [1, 2, 10, 11] {
                let histogram = &histogram;
                scope.spawn(move || {
                    claim_shard();
                    histogram.observe(Duration::from_millis(millis));
                });
            }
        });
        let read = histogram.read();
        let counts: Vec<_> = read.buckets.iter().map(|bucket| bucket.1).collect();
        assert_eq!((counts, read.count), (vec![1, 3], 4));
        assert_eq!(read.sum, Duration::from_millis(24));
    }
}
