//! A table with a column for each resolver.

use std::collections::HashMap;
use std::fmt;

use super::format;
use crate::lineup::Lineup;
use crate::resolver::Program;

#[derive(Default)]
pub struct Table {
    pub(super) title: String,
    caption: String,
    columns: Vec<String>,
    rows: Vec<(String, HashMap<String, String>)>,
    notes: Vec<String>,
    /// Printed at the end of the report, with those of the other tables.
    pub(super) verdicts: Vec<Vec<String>>,
    pub(super) holdfast_failed: bool,
}

impl Table {
    pub fn new(title: impl Into<String>, caption: impl Into<String>) -> Self {
        Self { title: title.into(), caption: caption.into(), ..Self::default() }
    }

    /// A resolver that has no figure gets a note that says why.
    pub fn row<T>(&mut self, label: &str, values: &Lineup<T>, show: impl Fn(&T) -> String) {
        let mut cells = HashMap::new();
        for (resolver, value) in &values.0 {
            let cell = value.as_ref().map(&show).unwrap_or_else(|reason| {
                self.holdfast_failed |= resolver.program == Program::Holdfast;
                format!("see note {}", self.note(format!("{} {reason}.", resolver.label)))
            });
            position_or_push(&mut self.columns, resolver.label.clone());
            cells.insert(resolver.label.clone(), cell);
        }
        if !cells.is_empty() {
            self.rows.push((label.to_owned(), cells));
        }
    }

    /// Adds a row of plain figures, and returns them for a target to judge.
    pub fn figures<T>(
        &mut self,
        label: &str,
        values: &Lineup<T>,
        show: format::Show,
        figure: impl Fn(&T) -> f64,
    ) -> Lineup<f64> {
        let figures = values.map(figure);
        self.row(label, &figures, |&figure| show(figure));
        figures
    }

    /// Returns the note's number.
    pub fn note(&mut self, text: impl Into<String>) -> usize {
        position_or_push(&mut self.notes, text.into()) + 1
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mut grid = vec![[&[String::new()], &self.columns[..]].concat()];
        for (label, cells) in &self.rows {
            let cells = self.columns.iter().map(|c| cells.get(c).cloned().unwrap_or_default());
            grid.push([label.clone()].into_iter().chain(cells).collect());
        }
        writeln!(f, "## {}\n\n{}\n", self.title, self.caption)?;
        if !self.rows.is_empty() {
            f.write_str(&format::grid(&grid))?;
            f.write_str(if self.notes.is_empty() { "" } else { "\n" })?;
        }
        self.notes.iter().zip(1..).try_for_each(|(note, number)| writeln!(f, "{number}. {note}"))
    }
}

fn position_or_push(list: &mut Vec<String>, item: String) -> usize {
    list.iter().position(|listed| *listed == item).unwrap_or_else(|| {
        list.push(item);
        list.len() - 1
    })
}
