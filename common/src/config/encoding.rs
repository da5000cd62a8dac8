//! Text as editors save it.

/// The first line that cannot be decoded, and what the text is instead.
pub(super) struct Undecodable {
    pub line: usize,
    pub found: &'static str,
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and ends every line with `\n`.
pub(super) fn decode(bytes: &[u8]) -> Result<String, Undecodable> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => Err(undecodable(b"", "UTF-32")),
        // A config starts with an ASCII character, so a zero byte gives away unmarked UTF-16.
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes),
        _ => str::from_utf8(bytes).map(String::from).map_err(|error| {
            let before = bytes.get(..error.valid_up_to()).unwrap_or_default();
            undecodable(before, "neither UTF-8 nor UTF-16")
        }),
    }?;
    let text = text.trim_start_matches('\u{feff}');
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// The number of the line that follows `before`.
pub(super) fn line_after(before: &[u8]) -> usize {
    before.split(|&byte| byte == b'\n').count()
}

fn undecodable(before: &[u8], found: &'static str) -> Undecodable {
    let line = line_after(before);
    Undecodable { line, found }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Undecodable> {
    let (pairs, odd) = bytes.as_chunks();
    let mut text = String::new();
    let broken = |text: &str| undecodable(text.as_bytes(), "broken UTF-16");
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(character.map_err(|_| broken(&text))?);
    }
    if odd.is_empty() {
        Ok(text)
    } else {
        Err(broken(&text))
    }
}
