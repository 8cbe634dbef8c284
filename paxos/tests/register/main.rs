//! The register and consensus against the paper's own examples and specification.

mod bench;
mod figures;
mod properties;
