//! How frames of any wire version become rkyv archives.

use rkyv::{Archived, util::AlignedVec};

/// A frame's buffer, aligned for any archived type.
pub(crate) type Buffer = AlignedVec<16>;

// rkyv's layout is set by cargo features, which any crate in a build can turn on for all.
const _: () = assert!(
    size_of::<Archived<usize>>() == 4 && align_of::<Archived<u64>>() == 8,
    "rkyv's `unaligned` or `pointer_width_*` feature is on, which would change Loggos's wire format"
);
/// Fails to compile if rkyv's `big_endian` feature is on.
const _: rkyv::rend::u32_le = <Archived<u32>>::from_native(0);

/// Declares an enum of frames, each with its kind, and its codec. `as` gives a kind a name.
macro_rules! frames {
    ($(#[$meta:meta])* $vis:vis enum $frames:ident { $($(#[$doc:meta])* $kind:literal $(as $constant:ident)? => $name:ident($body:ty),)* }) => {
        $(#[$meta])*
        $vis enum $frames {
            $($(#[$doc])* $name($body),)*
        }

        $($(pub(crate) const $constant: u16 = $kind;)?)*

        impl $frames {
            /// Appends its archive, and returns its kind.
            pub(crate) fn archive(&self, buffer: Buffer) -> (u16, Result<Buffer, BoxedError>) {
                match self {
                    $(Self::$name(body) => ($kind, rkyv::api::high::to_bytes_in(body, buffer)),)*
                }
            }

            pub(crate) fn unarchive(kind: u16, bytes: &Bytes, mut bundles: Unarchiver<'_>) -> Option<Result<Self, BoxedError>> {
                match kind {
                    $($kind => Some(
                        rkyv::access::<Archived<$body>, _>(bytes)
                            .and_then(|body| rkyv::api::deserialize_using(body, &mut bundles))
                            .map(Self::$name),
                    ),)*
                    _ => None,
                }
            }
        }
    };
}

pub(crate) use frames;
