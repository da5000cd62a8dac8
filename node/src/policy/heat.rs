//! Which files are hot (John, Gopinath and Sherly).

pub use crate::namespace::{Heat, HeatChange as Turn, Rest};

pub fn popularity(accesses: u64, mounts: usize, copies: usize) -> f64 {
    accesses as f64 * mounts as f64 / copies.max(1) as f64
}

/// Equal files must not fall either side of their own mean by rounding.
pub fn is_hot(popularity: f64, mean: f64) -> bool {
    popularity > 0.0 && popularity >= mean * (1.0 - 1e-9)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unread_file_is_not_hot_even_in_an_idle_cluster() {
        assert!(!is_hot(popularity(0, 0, 3), 0.0));
        let each = popularity(1, 1, 3);
        assert!(is_hot(each, [each; 1000].iter().sum::<f64>() / 1000.0));
        assert_eq!(popularity(6, 2, 4), 3.0);
    }
}
