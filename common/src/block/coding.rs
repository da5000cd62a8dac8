//! Reed-Solomon arithmetic, vectorised where the processor allows.

use bytes::Bytes;
use reed_solomon_erasure::{Field, ReedSolomon, galois_8};

use crate::tier::Code;

/// The library's field without its SIMD code, which needs a Haswell processor and does not check
/// for one.
struct Portable;

impl Field for Portable {
    const ORDER: usize = galois_8::Field::ORDER;
    type Elem = u8;

    fn add(a: u8, b: u8) -> u8 {
        galois_8::add(a, b)
    }

    fn mul(a: u8, b: u8) -> u8 {
        galois_8::mul(a, b)
    }

    fn div(a: u8, b: u8) -> u8 {
        galois_8::div(a, b)
    }

    fn exp(a: u8, n: usize) -> u8 {
        galois_8::exp(a, n)
    }

    fn zero() -> u8 {
        0
    }

    fn one() -> u8 {
        1
    }

    fn nth_internal(n: usize) -> u8 {
        n as u8
    }
}

fn has_vector_kernel() -> bool {
    #[cfg(target_arch = "x86_64")]
    return is_x86_feature_detected!("avx2")
        && is_x86_feature_detected!("bmi1")
        && is_x86_feature_detected!("bmi2");
    #[cfg(not(target_arch = "x86_64"))]
    true
}

/// All fragments, given at least `code.data` of them or the same range of each.
pub fn complete(code: Code, known: &[Option<Bytes>]) -> Option<Vec<Bytes>> {
    if has_vector_kernel() {
        complete_in::<galois_8::Field>(code, known)
    } else {
        complete_in::<Portable>(code, known)
    }
}

fn complete_in<F: Field<Elem = u8>>(code: Code, known: &[Option<Bytes>]) -> Option<Vec<Bytes>> {
    let codec = ReedSolomon::<F>::new(code.data.into(), code.parity.into()).ok()?;
    let mut all: Vec<Option<Vec<u8>>> = known
        .iter()
        .map(|fragment| fragment.as_deref().map(Vec::from))
        .collect();
    codec.reconstruct(&mut all).ok()?;
    all.into_iter()
        .map(|fragment| fragment.map(Bytes::from))
        .collect()
}

/// A block's fragments. Its copies will be deleted, so this checks that the parity can restore the
/// data.
pub fn encode(code: Code, block: &[u8]) -> Option<Vec<Bytes>> {
    let length = code.fragment_length(block.len().try_into().ok()?) as usize;
    let mut padded = block.to_vec();
    padded.resize(length * usize::from(code.data), 0);
    let padded = Bytes::from(padded);
    let data = |index: usize| {
        (index < code.data.into()).then(|| padded.slice(index * length..(index + 1) * length))
    };
    let fragments = complete(code, &Vec::from_iter((0..code.fragments()).map(data)))?;

    let mut last: Vec<_> = fragments.iter().cloned().map(Some).collect();
    last[..code.parity.into()].fill(None);
    (complete(code, &last)? == fragments).then_some(fragments)
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    #[test]
    fn any_fragments_that_are_enough_give_the_rest_with_or_without_vectors() {
        for seed in 0..200 {
            let mut rng = Rng::with_seed(seed);
            let code = Code {
                data: rng.u8(2..=10),
                parity: rng.u8(1..=6),
            };
            let mut block = vec![0; rng.usize(1..3000)];
            rng.fill(&mut block);
            let fragments = encode(code, &block).unwrap();
            assert!(fragments.concat().starts_with(&block));

            let mut known: Vec<_> = fragments.iter().cloned().map(Some).collect();
            for lost in rng.choose_multiple(0..code.fragments(), code.parity.into()) {
                known[lost] = None;
            }
            assert_eq!(complete(code, &known).as_ref(), Some(&fragments));
            assert_eq!(complete_in::<Portable>(code, &known), Some(fragments));
            known.iter_mut().find_map(Option::take);
            assert_eq!(complete(code, &known), None);
        }
    }

    /// Parity is stored, so the matrix is fragment of the disk format.
    #[test]
    fn the_parity_is_what_it_has_always_been() {
        let fragments =
            encode(Code { data: 5, parity: 5 }, &[0, 1, 4, 5, 2, 3, 6, 7, 8, 9]).unwrap();
        assert_eq!(
            fragments[5..].concat(),
            [12, 13, 10, 11, 14, 15, 90, 91, 94, 95]
        );
    }
}
