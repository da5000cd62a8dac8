//! The layout of serialized types, and the rules by which a later build may change it.

use std::collections::{BTreeMap, BTreeSet};

/// A primitive such as `u64`, the name of a type in the [`Schema`], or one of `option<A>`, `seq<A>`,
/// `map<A,B>` and `tupleN<A,…>`.
pub type Shape = String;

#[derive(Clone)]
pub struct Field {
    pub name: String,
    pub shape: Shape,
}

#[derive(Clone)]
pub struct Variant {
    pub name: String,
    /// `None` until the variant has been traced.
    pub fields: Option<Vec<Field>>,
}

/// The name of the one variant that stands for a struct.
pub const STRUCT: &str = "-";

/// A type's name and the index of one of its variants.
pub type VariantId = (String, usize);

/// The variants of each named type.
#[derive(Default)]
pub struct Schema(pub BTreeMap<String, Vec<Variant>>);

/// The words of a shape in prefix order, which needs no brackets.
pub fn words(shape: &str) -> impl Iterator<Item = &str> {
    shape.split(['<', ',', '>']).filter(|word| !word.is_empty())
}

impl Variant {
    pub fn fields(&self) -> &[Field] {
        self.fields.as_deref().unwrap_or_default()
    }
}

impl Schema {
    /// Reads one postcard value that [`super::trace`] made, and notes the variants in it.
    pub fn read(
        &self,
        shape: &mut dyn Iterator<Item = &str>,
        bytes: &mut &[u8],
        seen: &mut BTreeSet<VariantId>,
    ) {
        let word = shape.next().unwrap();
        let mut inner = 0;
        match word {
            "unit" => {}
            "bool" | "u8" | "i8" => *bytes = &bytes[1..],
            "f32" => *bytes = &bytes[4..],
            "f64" => *bytes = &bytes[8..],
            "u16" | "u32" | "u64" | "u128" | "i16" | "i32" | "i64" => _ = varint(bytes),
            "string" | "bytes" => {
                let length = varint(bytes) as usize;
                *bytes = &bytes[length..];
            }
            "option" | "seq" | "map" => {
                assert_eq!(varint(bytes), 1, "a sample has one of everything");
                inner = if word == "map" { 2 } else { 1 };
            }
            _ if word.starts_with("tuple") => inner = word["tuple".len()..].parse().unwrap(),
            name => {
                let variants = &self.0[name];
                let is_struct = variants[0].name == STRUCT;
                let index = if is_struct { 0 } else { varint(bytes) as usize };
                seen.insert((name.into(), index));
                for field in variants[index].fields() {
                    self.read(&mut words(&field.shape), bytes, seen);
                }
            }
        }
        (0..inner).for_each(|_| self.read(shape, bytes, seen));
    }
}

fn varint(bytes: &mut &[u8]) -> u128 {
    let (number, rest) = postcard::take_from_bytes(bytes).unwrap();
    *bytes = rest;
    number
}

/// Compares a released schema with today's. Anything may get a name that is new to its type, and an
/// enum may gain variants at its end. Nothing else may change.
pub struct Comparison<'a> {
    released: &'a Schema,
    today: &'a Schema,
    compared: BTreeSet<(&'a str, &'a str)>,
    pub differences: Vec<String>,
    /// Today's variants that the release lacks.
    pub appended: BTreeSet<VariantId>,
}

impl<'a> Comparison<'a> {
    pub fn new(released: &'a Schema, today: &'a Schema) -> Self {
        Self {
            released,
            today,
            compared: BTreeSet::new(),
            differences: Vec::new(),
            appended: BTreeSet::new(),
        }
    }

    pub fn shapes(&mut self, place: &str, old: &'a str, new: &'a str) {
        for (old_word, new_word) in words(old).zip(words(new)) {
            if self.released.0.contains_key(old_word) && self.today.0.contains_key(new_word) {
                self.types(old_word, new_word);
            } else if old_word != new_word {
                return self.differ(format!("{place} was {old}, and is {new}"));
            }
        }
    }

    fn types(&mut self, old_type: &'a str, new_type: &'a str) {
        if !self.compared.insert((old_type, new_type)) {
            return;
        }
        let (old, new) = (&self.released.0[old_type], &self.today.0[new_type]);
        if new.len() < old.len() || (old[0].name == STRUCT) != (new[0].name == STRUCT) {
            return self.differ(format!("{new_type} lacks variants of {old_type}"));
        }
        let names = |variants: &'a [Variant]| Vec::from_iter(variants.iter().map(|it| &*it.name));
        self.positions(old_type, &names(old), &names(new));
        let appended = (old.len()..new.len()).map(|index| (new_type.into(), index));
        self.appended.extend(appended);
        for (old, new) in old.iter().zip(new) {
            let place = match &*old.name {
                STRUCT => old_type.to_owned(),
                variant => format!("{old_type}::{variant}"),
            };
            self.fields(&place, old.fields(), new.fields());
        }
    }

    fn fields(&mut self, place: &str, old: &'a [Field], new: &'a [Field]) {
        if old.len() != new.len() {
            let (old, new) = (old.len(), new.len());
            return self.differ(format!("{place} had {old} fields, and has {new}"));
        }
        let names = |fields: &'a [Field]| Vec::from_iter(fields.iter().map(|it| &*it.name));
        self.positions(place, &names(old), &names(new));
        for (old, new) in old.iter().zip(new) {
            self.shapes(&format!("{place}.{}", old.name), &old.shape, &new.shape);
        }
    }

    /// Two fields or variants of one shape can swap without changing a byte of any sample.
    fn positions(&mut self, place: &str, old: &[&str], new: &[&str]) {
        for (was, name) in old.iter().enumerate() {
            let now = new.iter().position(|other| other == name);
            if let Some(now) = now.filter(|now| *now != was) {
                self.differ(format!("in {place}, {name} has moved from {was} to {now}"));
            }
        }
    }

    fn differ(&mut self, difference: String) {
        self.differences.push(difference);
    }
}
