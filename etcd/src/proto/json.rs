//! Messages as etcd's gateway has them in JSON, and the macro that declares a message for both encodings.

use base64::{
    Engine,
    alphabet::STANDARD,
    engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig},
};
use bytes::Bytes;
use serde_json::Value;

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// A value that has a form in JSON. In an enumeration, each number stands for one of the `names`.
pub trait Json: Sized {
    fn to_json(&self, names: &[&str]) -> Value;

    fn from_json(value: &Value, names: &[&str]) -> Result<Self, String>;
}

/// Whether a key in JSON names this field, in snake case or in camel case.
pub(super) fn is_field(key: &str, field: &str) -> bool {
    let letters = |name: &str| name.replace('_', "").to_ascii_lowercase();
    key == field || letters(key) == letters(field)
}

fn expected<T>(what: &str) -> Result<T, String> {
    Err(format!("expected {what}"))
}

/// Integers of 64 bits are written as strings, since JavaScript would round them.
macro_rules! integers {
    ($($kind:ty),*) => {$(
        impl Json for $kind {
            fn to_json(&self, _: &[&str]) -> Value {
                self.to_string().into()
            }

            fn from_json(value: &Value, _: &[&str]) -> Result<Self, String> {
                value.as_str().map_or_else(|| value.to_string().parse(), str::parse).or_else(|_| expected("an integer"))
            }
        }
    )*};
}

integers!(i64, u64);

impl Json for i32 {
    fn to_json(&self, names: &[&str]) -> Value {
        names.get(*self as usize).map_or((*self).into(), |&name| name.into())
    }

    fn from_json(value: &Value, names: &[&str]) -> Result<Self, String> {
        let named = names.iter().position(|name| value == name).map(|index| index as i64);
        named
            .or(value.as_i64())
            .and_then(|number| number.try_into().ok())
            .map_or_else(|| expected(&format!("one of {}", names.join(", "))), Ok)
    }
}

impl Json for bool {
    fn to_json(&self, _: &[&str]) -> Value {
        (*self).into()
    }

    fn from_json(value: &Value, _: &[&str]) -> Result<Self, String> {
        value.as_bool().map_or_else(|| expected("true or false"), Ok)
    }
}

impl Json for String {
    fn to_json(&self, _: &[&str]) -> Value {
        self.as_str().into()
    }

    fn from_json(value: &Value, _: &[&str]) -> Result<Self, String> {
        value.as_str().map_or_else(|| expected("a string"), |text| Ok(text.into()))
    }
}

impl Json for Bytes {
    fn to_json(&self, _: &[&str]) -> Value {
        BASE64.encode(self).into()
    }

    fn from_json(value: &Value, _: &[&str]) -> Result<Self, String> {
        value
            .as_str()
            .and_then(|text| BASE64.decode(text).ok())
            .map_or_else(|| expected("a string in base64"), |bytes| Ok(bytes.into()))
    }
}

impl<T: Json> Json for Option<T> {
    fn to_json(&self, names: &[&str]) -> Value {
        self.as_ref().map_or(Value::Null, |value| value.to_json(names))
    }

    fn from_json(value: &Value, names: &[&str]) -> Result<Self, String> {
        T::from_json(value, names).map(Some)
    }
}

impl<T: Json> Json for Vec<T> {
    fn to_json(&self, names: &[&str]) -> Value {
        self.iter().map(|item| item.to_json(names)).collect()
    }

    fn from_json(value: &Value, names: &[&str]) -> Result<Self, String> {
        value.as_array().map_or_else(
            || expected("an array"),
            |items| items.iter().map(|item| T::from_json(item, names)).collect(),
        )
    }
}

/// Declares messages. A field is its number, its name, its name in JSON if that differs, and its type.
macro_rules! messages {
    ($($name:ident { $($fields:tt)* })*) => {$( messages!(@next $name [] $($fields)*); )*};

    (@next $name:ident $done:tt $tag:tt $field:ident $(as $json:literal)?: $kind:ident $(($of:ident))?, $($rest:tt)*) => {
        messages!(@kind $kind $($of)?; $name $done ($tag $field [$($json)?]) $($rest)*);
    };
    (@next $name:ident [$((($tag:tt $field:ident [$($json:literal)?]) $kind:ty, $names:expr, $($prost:tt)*))*]) => {
        #[derive(Clone, PartialEq, prost::Message)]
        pub struct $name {
            $(#[prost($($prost)*, tag = $tag)] pub $field: $kind,)*
        }

        #[allow(unused_mut, unused_variables, reason = "some messages have no field")]
        impl $crate::proto::json::Json for $name {
            fn to_json(&self, _: &[&str]) -> serde_json::Value {
                let mut fields = serde_json::Map::new();
                $(if self.$field != <$kind>::default() {
                    fields.insert([$($json,)? stringify!($field)][0].into(), self.$field.to_json($names));
                })*
                fields.into()
            }

            /// Unknown fields are ignored, as in protobuf.
            fn from_json(value: &serde_json::Value, _: &[&str]) -> Result<Self, String> {
                let mut message = Self::default();
                for (key, value) in value.as_object().ok_or("expected an object")?.iter().filter(|(_, value)| !value.is_null()) {
                    $(if $crate::proto::json::is_field(key, stringify!($field)) {
                        message.$field = <$kind>::from_json(value, $names).map_err(|why| format!("{key}: {why}"))?;
                    })*
                }
                Ok(message)
            }
        }
    };

    (@kind int64; $($rest:tt)*) => { messages!(@add (i64, &[], int64) $($rest)*); };
    (@kind uint64; $($rest:tt)*) => { messages!(@add (u64, &[], uint64) $($rest)*); };
    (@kind bool; $($rest:tt)*) => { messages!(@add (bool, &[], bool) $($rest)*); };
    (@kind string; $($rest:tt)*) => { messages!(@add (String, &[], string) $($rest)*); };
    (@kind strings; $($rest:tt)*) => { messages!(@add (Vec<String>, &[], string, repeated) $($rest)*); };
    (@kind bytes; $($rest:tt)*) => { messages!(@add (bytes::Bytes, &[], bytes = "bytes") $($rest)*); };
    (@kind keys; $($rest:tt)*) => { messages!(@add (Vec<bytes::Bytes>, &[], bytes = "bytes", repeated) $($rest)*); };
    (@kind one_of $names:ident; $($rest:tt)*) => { messages!(@add (i32, $names, int32) $($rest)*); };
    (@kind some_of $names:ident; $($rest:tt)*) => { messages!(@add (Vec<i32>, $names, int32, repeated) $($rest)*); };
    (@kind optional $of:ident; $($rest:tt)*) => { messages!(@add (Option<$of>, &[], message, optional) $($rest)*); };
    (@kind repeated $of:ident; $($rest:tt)*) => { messages!(@add (Vec<$of>, &[], message, repeated) $($rest)*); };

    (@add ($($kind:tt)*) $name:ident [$($done:tt)*] $field:tt $($rest:tt)*) => {
        messages!(@next $name [$($done)* ($field $($kind)*)] $($rest)*);
    };
}

pub(super) use messages;
