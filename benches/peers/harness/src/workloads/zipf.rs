//! Zipf-distributed ranks, drawn in advance so that a timed loop only reads the next one.

use fastrand::Rng;

const EXPONENT: f64 = 0.99;

/// Draws `count` ranks below `keys`. Rank `r` has a weight of `1 / (r + 1)^0.99`.
pub(crate) fn draw(keys: u64, count: usize) -> Vec<u32> {
    let weight = |rank: u64| ((rank + 1) as f64).powf(-EXPONENT);
    let draws_per_weight = count as f64 / (0..keys).map(weight).sum::<f64>();
    let mut rng = Rng::with_seed(keys);
    // Systematic sampling: each rank gets its expected number of draws, rounded up or down.
    let mut due = rng.f64();
    let mut ranks = Vec::with_capacity(count + 1);
    for rank in 0..keys {
        due += weight(rank) * draws_per_weight;
        ranks.resize(due as usize, rank as u32);
    }
    rng.shuffle(&mut ranks);
    ranks
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frequency_falls_with_rank_by_the_exponent() {
        let ranks = draw(1_000, 1_000_000);
        let frequency = |rank| ranks.iter().filter(|&&drawn| drawn == rank).count() as f64;
        assert!((frequency(0) / frequency(99) / 100_f64.powf(EXPONENT) - 1.0).abs() < 0.01);
        assert_eq!(ranks.iter().max(), Some(&999));
    }
}
