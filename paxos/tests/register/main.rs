//! The register and consensus against the paper's own examples and specification, on acceptors and on
//! shared disks; and the model check of the latter.

mod figures;
mod harness;
mod mock_disk;
mod model;
mod properties;
