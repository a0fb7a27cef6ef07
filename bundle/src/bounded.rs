//! Lists whose length is checked before they are built.

use std::{fmt, marker::PhantomData};

use serde::{
    Deserialize, Deserializer,
    de::{Error, SeqAccess, Visitor},
};

/// Reads a list of at most `N` items, for `#[serde(deserialize_with)]`. A format's limit in bytes
/// is not enough where an item can take one byte to send and dozens to hold.
pub fn at_most<'de, const N: usize, T: Deserialize<'de>, D: Deserializer<'de>>(
    from: D,
) -> Result<Vec<T>, D::Error> {
    struct Items<const N: usize, T>(PhantomData<T>);

    impl<'de, const N: usize, T: Deserialize<'de>> Visitor<'de> for Items<N, T> {
        type Value = Vec<T>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            write!(f, "at most {N} items")
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Vec<T>, A::Error> {
            let mut list = Vec::new();
            while let Some(item) = items.next_element()? {
                if list.len() == N {
                    return Err(A::Error::invalid_length(N + 1, &self));
                }
                list.push(item);
            }
            Ok(list)
        }
    }

    from.deserialize_seq(Items::<N, T>(PhantomData))
}

#[test]
fn a_list_is_refused_at_its_limit() {
    let read = |bytes| at_most::<2, u8, _>(&mut postcard::Deserializer::from_bytes(bytes)).ok();
    assert_eq!(read(&[2, 7, 8]), Some(vec![7, 8]));
    assert_eq!(read(&[3, 7, 8, 9]), None);
}
