//! A deserializer that makes values up, and notes the layout of each type that asks it for one.
//! No type that it is given may contain itself.

use std::any::type_name;

use serde::de::value::{Error, U32Deserializer};
use serde::de::{self, DeserializeOwned, DeserializeSeed, Visitor};

use super::schema::{Field, STRUCT, Schema, Shape, Variant, words};

#[derive(Default)]
pub struct Tracer {
    pub schema: Schema,
    /// Makes neighbouring fields differ.
    counter: u8,
}

impl Tracer {
    /// The shape of `T`, and values that between them hold every variant not traced before.
    pub fn trace<T: DeserializeOwned>(&mut self) -> (Shape, Vec<T>) {
        let mut values = Vec::new();
        loop {
            let mut shape = Shape::new();
            values.push(T::deserialize(Maker(self, &mut shape)).unwrap());
            if self.is_traced(&shape) {
                return (shape, values);
            }
        }
    }

    fn is_traced(&self, shape: &str) -> bool {
        let mut variants = words(shape)
            .flat_map(|word| self.schema.0.get(word))
            .flatten();
        variants.all(|variant| self.is_variant_traced(variant))
    }

    fn is_variant_traced(&self, variant: &Variant) -> bool {
        let mut fields = variant.fields().iter();
        variant.fields.is_some() && fields.all(|field| self.is_traced(&field.shape))
    }

    fn next(&mut self) -> u8 {
        self.counter = self.counter % 100 + 1;
        self.counter
    }

    fn elements(&mut self, left: usize) -> Elements<'_> {
        Elements {
            tracer: self,
            left,
            shapes: Vec::new(),
        }
    }
}

/// Makes one value, and writes its shape.
struct Maker<'a>(&'a mut Tracer, &'a mut Shape);

impl<'a> Maker<'a> {
    /// Picks the first variant of `T` that has anything left to trace.
    fn choose<T>(self, names: &[&str]) -> Chosen<'a> {
        let Self(tracer, shape) = self;
        let name = type_name::<T>().replace(' ', "").replace(',', ";");
        let name = name.replace('<', "[").replace('>', "]");
        let untraced = names.iter().map(|name| Variant {
            name: name.to_string(),
            fields: None,
        });
        (tracer.schema.0.entry(name.clone())).or_insert_with(|| untraced.collect());
        let mut variants = tracer.schema.0[&name].iter();
        let index = variants.position(|variant| !tracer.is_variant_traced(variant));
        shape.clone_from(&name);
        Chosen {
            tracer,
            name,
            index: index.unwrap_or(0),
        }
    }

    fn container<T>(
        self,
        word: &str,
        count: usize,
        visit: impl FnOnce(&mut Elements) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mut elements = self.0.elements(count);
        let value = visit(&mut elements)?;
        *self.1 = format!("{word}<{}>", elements.shapes.join(","));
        Ok(value)
    }
}

/// Numbers are too large for the next smaller type.
macro_rules! primitives {
    ($($method:ident $word:literal $visit:ident $make:expr;)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            *self.1 = $word.into();
            let make: fn(u8) -> _ = $make;
            visitor.$visit(make(self.0.next()))
        }
    )*};
}

impl<'de> de::Deserializer<'de> for Maker<'_> {
    type Error = Error;

    primitives! {
        deserialize_bool "bool" visit_bool |n| n % 2 == 1;
        deserialize_u8 "u8" visit_u8 |n| 128 + n;
        deserialize_u16 "u16" visit_u16 |n| (1 << 8) + u16::from(n);
        deserialize_u32 "u32" visit_u32 |n| (1 << 16) + u32::from(n);
        deserialize_u64 "u64" visit_u64 |n| (1 << 32) + u64::from(n);
        deserialize_u128 "u128" visit_u128 |n| (1 << 64) + u128::from(n);
        deserialize_i8 "i8" visit_i8 |n| -(n as i8);
        deserialize_i16 "i16" visit_i16 |n| -(1 << 8) - i16::from(n);
        deserialize_i32 "i32" visit_i32 |n| -(1 << 16) - i32::from(n);
        deserialize_i64 "i64" visit_i64 |n| -(1 << 32) - i64::from(n);
        deserialize_f32 "f32" visit_f32 f32::from;
        deserialize_f64 "f64" visit_f64 f64::from;
        deserialize_str "string" visit_string |n| n.to_string();
        deserialize_string "string" visit_string |n| n.to_string();
        deserialize_bytes "bytes" visit_byte_buf |n| vec![n, 255];
        deserialize_byte_buf "bytes" visit_byte_buf |n| vec![n, 255];
    }

    serde::forward_to_deserialize_any! { char identifier ignored_any }

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Error> {
        let name = type_name::<V::Value>();
        Err(de::Error::custom(format!("cannot trace {name}")))
    }

    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        *self.1 = "unit".into();
        visitor.visit_unit()
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.container("option", 1, |inner| visitor.visit_some(inner.maker()))
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.container("seq", 1, |inner| visitor.visit_seq(inner))
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.container("map", 2, |inner| visitor.visit_map(inner))
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, n: usize, visitor: V) -> Result<V::Value, Error> {
        self.container(&format!("tuple{n}"), n, |inner| visitor.visit_seq(inner))
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(
        self,
        _: &str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        (self.choose::<V::Value>(&[STRUCT])).fill(0, &[], |_| visitor.visit_unit())
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        let chosen = self.choose::<V::Value>(&[STRUCT]);
        chosen.fill(1, &[], |inner| visitor.visit_newtype_struct(inner.maker()))
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &str,
        count: usize,
        visitor: V,
    ) -> Result<V::Value, Error> {
        (self.choose::<V::Value>(&[STRUCT])).fill(count, &[], |inner| visitor.visit_seq(inner))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        names: &[&str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        let chosen = self.choose::<V::Value>(&[STRUCT]);
        chosen.fill(names.len(), names, |inner| visitor.visit_seq(inner))
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        names: &[&str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_enum(self.choose::<V::Value>(names))
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

/// The values inside another.
struct Elements<'a> {
    tracer: &'a mut Tracer,
    left: usize,
    shapes: Vec<Shape>,
}

impl Elements<'_> {
    fn maker(&mut self) -> Maker<'_> {
        self.left -= 1;
        self.shapes.push(Shape::new());
        Maker(self.tracer, self.shapes.last_mut().unwrap())
    }
}

impl<'de> de::SeqAccess<'de> for Elements<'_> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Error> {
        let value = (self.left > 0).then(|| seed.deserialize(self.maker()));
        value.transpose()
    }
}

impl<'de> de::MapAccess<'de> for Elements<'_> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Error> {
        de::SeqAccess::next_element_seed(self, seed)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Error> {
        seed.deserialize(self.maker())
    }
}

/// The variant that is being made.
struct Chosen<'a> {
    tracer: &'a mut Tracer,
    name: String,
    index: usize,
}

impl Chosen<'_> {
    /// Fields without a name are numbered.
    fn fill<T>(
        self,
        count: usize,
        names: &[&str],
        visit: impl FnOnce(&mut Elements) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mut elements = self.tracer.elements(count);
        let value = visit(&mut elements)?;
        let field = |(index, shape): (usize, Shape)| Field {
            name: names
                .get(index)
                .map_or(index.to_string(), |it| (*it).into()),
            shape,
        };
        let fields = elements.shapes.into_iter().enumerate().map(field).collect();
        self.tracer.schema.0.get_mut(&self.name).unwrap()[self.index].fields = Some(fields);
        Ok(value)
    }
}

impl<'de> de::EnumAccess<'de> for Chosen<'_> {
    type Error = Error;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Self), Error> {
        let index = U32Deserializer::<Error>::new(self.index as u32);
        Ok((seed.deserialize(index)?, self))
    }
}

impl<'de> de::VariantAccess<'de> for Chosen<'_> {
    type Error = Error;

    fn unit_variant(self) -> Result<(), Error> {
        self.fill(0, &[], |_| Ok(()))
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, Error> {
        self.fill(1, &[], |inner| seed.deserialize(inner.maker()))
    }

    fn tuple_variant<V: Visitor<'de>>(self, count: usize, visitor: V) -> Result<V::Value, Error> {
        self.fill(count, &[], |inner| visitor.visit_seq(inner))
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        names: &[&str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.fill(names.len(), names, |inner| visitor.visit_seq(inner))
    }
}
