//! The exact chance that too few fragments survive, for unequal devices in edges.

/// One holder's part in a layout.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Holding {
    /// Holders with the same number are lost together when their edge is.
    pub edge: usize,
    /// How many fragments it holds.
    pub fragments: usize,
    /// The chance that it fails by itself.
    pub failure: f64,
}

/// The chance that fewer than `k` fragments survive, when each holder fails by itself and each
/// edge is also lost whole with chance `edge_loss`. Availability is one minus this.
///
/// Takes O(nk) steps. Only the counts below `k` are tracked, so tiny chances keep their precision.
pub fn loss_chance(k: usize, holdings: &[Holding], edge_loss: f64) -> f64 {
    let mut holdings = holdings.to_vec();
    holdings.sort_by_key(|holding| holding.edge);
    // exactly[c] is the chance that c fragments survive among the holders so far.
    let mut exactly: Vec<f64> = (0..k).map(|count| f64::from(count == 0)).collect();
    let mut edge_stands = exactly.clone();
    for edge in holdings.chunk_by(|a, b| a.edge == b.edge) {
        edge_stands.copy_from_slice(&exactly);
        for holding in edge {
            for count in (0..k).rev() {
                let before = count.checked_sub(holding.fragments).map_or(0.0, |c| edge_stands[c]);
                edge_stands[count] =
                    holding.failure * edge_stands[count] + (1.0 - holding.failure) * before;
            }
        }
        for (chance, stands) in exactly.iter_mut().zip(&edge_stands) {
            *chance = edge_loss * *chance + (1.0 - edge_loss) * stands;
        }
    }
    exactly.iter().sum()
}
