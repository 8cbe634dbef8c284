//! The versions of the file formats.

/// The format of release 1's files, and of those that have been the same since.
pub const FIRST_FORMAT: u32 = 1;
/// The newest format that this build reads. It reads all earlier ones too.
pub const NEWEST_FORMAT: u32 = 2;

// The identity file and a shared disk's manifests take the cluster version as their format, so that an older
// program refuses them.
const _: () = assert!(NEWEST_FORMAT >= loggos_core::Version::NEWEST_CLUSTER);
