//! One line of the table.

use crate::sample::Sample;

pub(super) struct Row {
    measure: String,
    ours: Sample,
    /// What it is compared with, and the figure of that.
    beside: Option<(String, Sample)>,
}

impl Row {
    pub(super) const HEAD: [&str; 6] = ["measure", "Loggos", "beside", "its figure", "ratio", "range"];

    pub(super) fn new(measure: impl Into<String>, ours: Sample) -> Self {
        Self { measure: measure.into(), ours, beside: None }
    }

    pub(super) fn beside(self, name: impl Into<String>, theirs: Sample) -> Self {
        Self { beside: Some((name.into(), theirs)), ..self }
    }

    pub(super) fn cells(&self) -> Vec<String> {
        let comparison = match &self.beside {
            Some((name, theirs)) => {
                let ratio = &self.ours / theirs;
                [name.clone(), theirs.to_string(), ratio.to_string(), ratio.spread()]
            }
            None => [String::new(), String::new(), String::new(), self.ours.spread()],
        };
        [self.measure.clone(), self.ours.to_string()].into_iter().chain(comparison).collect()
    }
}
