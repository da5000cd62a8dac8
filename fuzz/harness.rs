//! Connects a target's checks to libFuzzer.

use std::fs;
use std::path::Path;

use checks::Target;

/// libFuzzer reads the corpus after `init`, so the seeds are always those of this build.
macro_rules! fuzz {
    ($target:ty) => {
        static TARGET: std::sync::LazyLock<$target> = std::sync::LazyLock::new(Default::default);

        libfuzzer_sys::fuzz_target!(init: harness::write_seeds::<$target>(), |input| {
            checks::Target::check(&*TARGET, input);
        });
    };
}
pub(crate) use fuzz;

pub fn write_seeds<T: Target>() {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus");
    let directory = corpus.join(env!("CARGO_BIN_NAME"));
    fs::create_dir_all(&directory).unwrap();
    for (number, seed) in T::seeds().into_iter().enumerate() {
        fs::write(directory.join(format!("seed-{number}")), seed).unwrap();
    }
}
