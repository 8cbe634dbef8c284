//! The result of a run: as JSON, as a table, and as a page with charts.

mod figures;
mod page;
mod risks;
mod settings;
mod table;

pub use figures::Report;
pub use page::page;
pub use table::{table, timeline};

pub use crate::{cost::NodeCost, failures::Failures};
