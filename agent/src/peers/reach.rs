//! Finding live paths in what devices say of their neighbours.

use std::collections::VecDeque;

use packmule_bundle::DeviceId;

use super::Reach;
use crate::transport::MAX_HOPS;

/// The first hop of a shortest path to each device. Beyond this device's `own` contacts a link
/// counts only if both ends name it, since a device that has gone cannot take its report back.
pub(super) fn first_hops<'a>(
    me: DeviceId,
    own: &[DeviceId],
    neighbours: impl Fn(DeviceId) -> Option<&'a [DeviceId]>,
) -> Reach {
    let mut reach: Reach = own.iter().map(|&device| (device, device)).collect();
    let mut front: VecDeque<_> = own.iter().map(|&device| (device, device, 1)).collect();
    while let Some((at, first, hops)) = front.pop_front() {
        for &next in neighbours(at).filter(|_| hops < MAX_HOPS).unwrap_or_default() {
            if next != me
                && !reach.contains_key(&next)
                && neighbours(next).is_some_and(|theirs| theirs.contains(&at))
            {
                reach.insert(next, first);
                front.push_back((next, first, hops + 1));
            }
        }
    }
    reach
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chain_is_followed_and_a_departed_device_is_not() {
        let [me, b, c, d, gone] = [0, 1, 2, 3, 4].map(|n| DeviceId::from_bytes([n; 16]));
        let told = [(b, vec![me, c]), (c, vec![b, d]), (d, vec![c]), (gone, vec![me, b])];
        let neighbours = |id| told.iter().find(|(of, _)| *of == id).map(|(_, named)| &named[..]);
        assert_eq!(first_hops(me, &[b], neighbours), Reach::from([(b, b), (c, b), (d, b)]));
        assert_eq!(first_hops(me, &[], neighbours), Reach::new());
    }
}
