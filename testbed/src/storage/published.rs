//! The published (k,n) rule of R-Drive (Sagor et al.), kept as the baseline.

/// What the rule knows of a device, in the units of the file's size and lifetime.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Figures {
    pub(crate) space: f64,
    pub(crate) battery: f64,
}

#[derive(Debug)]
pub(crate) struct Choice {
    pub(crate) k: usize,
    /// Indices of the devices, one fragment each.
    pub(crate) holders: Vec<usize>,
    pub(crate) cost: f64,
}

/// `None` if no pair fits. Of devices that last equally long, the earlier is taken.
pub(crate) fn choose(devices: &[Figures], size: f64, w: f64, lifetime: f64) -> Option<Choice> {
    let lasting = devices.iter().filter(|device| device.battery >= lifetime).count();
    let chances = devices.iter().map(|device| (device.battery / lifetime).clamp(0.0, 1.0));
    let chance = chances.sum::<f64>() / devices.len() as f64;
    let roomy = |k: usize| (0..devices.len()).filter(move |&d| devices[d].space >= size / k as f64);
    let mut pairs = Vec::new();
    for k in 1..=lasting {
        let cost = |n| w * k as f64 / n as f64 + (1.0 - w) * n as f64 / k as f64;
        pairs.extend((k..=roomy(k).count()).map(|n| (cost(n), k, n)));
    }
    let cost = pairs.iter().map(|pair| pair.0).min_by(f64::total_cmp)?;
    let cheapest = pairs.into_iter().rev().filter(|pair| pair.0 < cost + 1e-9);
    let (_, k, n) =
        cheapest.min_by(|a, b| loss(a.1, a.2, chance).total_cmp(&loss(b.1, b.2, chance)))?;
    let mut holders: Vec<usize> = roomy(k).collect();
    holders.sort_by(|&a, &b| devices[b].battery.total_cmp(&devices[a].battery));
    holders.truncate(n);
    Some(Choice { k, holders, cost })
}

/// The binomial chance that fewer than k of n survive.
fn loss(k: usize, n: usize, chance: f64) -> f64 {
    let mut ways = 1.0;
    let exactly = |count: usize| {
        let term = ways * chance.powi(count as i32) * (1.0 - chance).powi((n - count) as i32);
        ways *= (n - count) as f64 / (count + 1) as f64;
        term
    };
    (0..k).map(exactly).sum()
}
