//! Bytes that say which write made them, so that any reader can check every one.

use crate::harness::blob;
use crate::history::Value;

pub const MIN_BYTES: usize = 16;

pub fn make(number: u64, length: usize) -> Vec<u8> {
    let mut bytes = blob(length, number);
    bytes[..8].copy_from_slice(&number.to_le_bytes());
    bytes[8..MIN_BYTES].copy_from_slice(&(length as u64).to_le_bytes());
    bytes
}

pub fn identify(bytes: &[u8]) -> Value {
    let number = bytes.first_chunk().map(|head| u64::from_le_bytes(*head));
    number
        .filter(|number| bytes.len() >= MIN_BYTES && bytes == make(*number, bytes.len()))
        .map_or(Value::Garbled, Value::Content)
}

#[test]
fn any_damage_garbles_content() {
    let bytes = make(7, 100);
    assert_eq!(identify(&bytes), Value::Content(7));
    for at in 0..bytes.len() {
        let mut flipped = bytes.clone();
        flipped[at] ^= 1;
        assert_eq!(identify(&flipped), Value::Garbled);
        assert_eq!(identify(&bytes[..at]), Value::Garbled);
    }
}
