//! Numbers that name things, each a type of its own so that one cannot be passed for another.

/// Declares a newtype of `u64` that is stored, sent and shown exactly as the bare number is.
macro_rules! number_id {
    ($(#[$doc:meta])* $visibility:vis struct $name:ident;) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(serde::Serialize, serde::Deserialize)]
        #[serde(transparent)]
        $visibility struct $name(pub u64);

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                // Passing the formatter on keeps widths such as `{:>7}` working.
                std::fmt::Display::fmt(&self.0, f)
            }
        }
    };
}
pub(crate) use number_id;

number_id! {
    /// The number of an opcode, and so the moment just after it.
    pub struct Seq;
}

impl Seq {
    /// The moment before the first opcode.
    pub const ZERO: Self = Self(0);
    /// Later than every moment.
    pub const MAX: Self = Self(u64::MAX);

    /// Stops at [`Self::MAX`].
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    /// Stops at [`Self::ZERO`].
    pub fn previous(self) -> Self {
        Self(self.0.saturating_sub(1))
    }
}

number_id! {
    /// The number of one `everfs run`. The first is 1.
    pub struct RunId;
}

impl std::str::FromStr for RunId {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse().map(Self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_is_encoded_and_shown_as_its_number() {
        assert_eq!(postcard::to_stdvec(&Seq(300)).unwrap(), postcard::to_stdvec(&300u64).unwrap());
        assert_eq!(serde_json::to_string(&RunId(3)).unwrap(), "3");
        assert_eq!(format!("{:>7}", Seq(42)), "     42");
    }

    #[test]
    fn stepping_stops_at_the_ends() {
        assert_eq!(Seq::ZERO.previous(), Seq::ZERO);
        assert_eq!(Seq::MAX.next(), Seq::MAX);
    }
}
