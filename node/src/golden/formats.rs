//! All that one build sends and stores, and the text of a golden file that records it.

use std::collections::BTreeMap;
use std::fmt::Write;

use super::schema::{Field, Schema, Shape, Variant};

const HEADING: &str = "\
# The formats of one level, as its release's code made them. Never edit this file.
#   type NAME VARIANT FIELD=SHAPE…   in order; the variant of a struct is -
#   root NAME SHAPE HEX…             a message or record, with samples in postcard
#   bytes NAME HEX                   a key, or another format that is laid out by hand
";

/// A type that is sent or stored by itself.
pub struct Root {
    pub shape: Shape,
    pub samples: Vec<Vec<u8>>,
}

#[derive(Default)]
pub struct Formats {
    pub schema: Schema,
    pub roots: BTreeMap<String, Root>,
    pub bytes: BTreeMap<String, Vec<u8>>,
}

impl Formats {
    pub fn parse(text: &str) -> Self {
        let mut formats = Self::default();
        let field = |text: &&str| {
            let (name, shape) = text.split_once('=').unwrap();
            let (name, shape) = (name.into(), shape.into());
            Field { name, shape }
        };
        for line in text.lines().filter(|line| !line.starts_with('#')) {
            match Vec::from_iter(line.split(' '))[..] {
                ["type", name, variant, ref fields @ ..] => {
                    let variants = formats.schema.0.entry(name.into()).or_default();
                    variants.push(Variant {
                        name: variant.into(),
                        fields: Some(fields.iter().map(field).collect()),
                    });
                }
                ["root", name, shape, ref samples @ ..] => {
                    let root = Root {
                        shape: shape.into(),
                        samples: samples.iter().copied().map(from_hex).collect(),
                    };
                    formats.roots.insert(name.into(), root);
                }
                ["bytes", name, hex] => _ = formats.bytes.insert(name.into(), from_hex(hex)),
                _ => panic!("not a line of a golden file: {line}"),
            }
        }
        formats
    }

    pub fn to_text(&self) -> String {
        let mut text = String::new();
        for (name, variants) in &self.schema.0 {
            for variant in variants {
                write!(text, "type {name} {}", variant.name).unwrap();
                for Field { name, shape } in variant.fields() {
                    write!(text, " {name}={shape}").unwrap();
                }
                text.push('\n');
            }
        }
        for (name, Root { shape, samples }) in &self.roots {
            let samples = Vec::from_iter(samples.iter().map(|sample| to_hex(sample)));
            writeln!(text, "root {name} {shape} {}", samples.join(" ")).unwrap();
        }
        for (name, bytes) in &self.bytes {
            writeln!(text, "bytes {name} {}", to_hex(bytes)).unwrap();
        }
        let text = text.replace("rdfs_common::", "").replace("rdfs_node::", "");
        HEADING.to_owned() + &text
    }
}

/// With a prefix, so that no bytes are still a word.
pub fn to_hex(bytes: &[u8]) -> String {
    let digits = bytes.iter().map(|byte| format!("{byte:02x}"));
    "x".to_owned() + &String::from_iter(digits)
}

fn from_hex(hex: &str) -> Vec<u8> {
    let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
    (1..hex.len()).step_by(2).map(byte).collect()
}
