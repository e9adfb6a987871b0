/// Reads and writes a type as the string of its `FromStr` and `Display`.
macro_rules! serde_as_text {
    ($($type:ty),+) => {$(
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }
    )+};
}

/// An open enumeration of 3GPP's: the values that have a name here, and any other as text.
macro_rules! open_enum {
    ($(#[$doc:meta])* $name:ident { $($variant:ident = $text:literal,)+ } $(also $($more:literal)+)?) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, Hash)]
        pub enum $name {
            $(#[doc = concat!("`", $text, "`")] $variant,)+
            /// Any other value, as the peer spelt it.
            Other(String),
        }

        impl $name {
            /// What 3GPP has defined: the variants in their order, and then the others.
            #[doc(hidden)]
            pub const NAMES: &[&str] = &[$($text,)+ $($($more,)+)?];

            /// Its place in `NAMES`.
            #[doc(hidden)]
            pub fn position(&self) -> Option<usize> {
                match self {
                    Self::Other(text) => Self::NAMES.iter().position(|name| name.eq_ignore_ascii_case(text)),
                    _ => [$(matches!(self, Self::$variant)),+].iter().position(|&is_it| is_it),
                }
            }
        }

        impl From<&str> for $name {
            fn from(text: &str) -> Self {
                $(if text.eq_ignore_ascii_case($text) { return Self::$variant; })+
                Self::Other(text.to_owned())
            }
        }

        impl std::str::FromStr for $name {
            type Err = std::convert::Infallible;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                Ok(text.into())
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(match self {
                    $(Self::$variant => $text,)+
                    Self::Other(text) => text,
                })
            }
        }

        serde_as_text!($name);
    };
}

/// Builder methods that each set one field. An optional field takes its inner value.
macro_rules! setters {
    ($($method:ident: $field:ident = $type:ty,)+) => {$(
        #[doc = concat!("Sets [`", stringify!($field), "`](field@Self::", stringify!($field), ").")]
        #[must_use]
        pub fn $method(mut self, $field: impl Into<$type>) -> Self {
            let $field: $type = $field.into();
            self.$field = $field.into();
            self
        }
    )+};
}
