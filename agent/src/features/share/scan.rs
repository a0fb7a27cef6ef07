//! From the pushes and followers in the log to the packs that this device owes and awaits.
//!
//! After a change, only the rnodes that it names are checked. A full scan is needed only to find
//! packs that are no longer current, and that is not urgent.

use std::{collections::HashSet, time::Duration};

use packmule_bundle::{Destination, FragmentId, PackId};
use packmule_directory::{Changes, Follower, NodeId, Push, View};
use packmule_env::time::Instant;

use super::{Awaited, Owed};
use crate::{api::Result, files::parcel::is_delivered, state::Local};

/// There is a scan this often even if nothing seems to have changed.
const ROUTINE: Duration = Duration::from_secs(3600);
/// The least time from a change to the scan that tidies up after it.
const TIDY: Duration = Duration::from_secs(2);
/// The pause after a scan, as a multiple of its length: when the next only tidies up, and when it
/// may find work.
const REST: (u32, u32) = (100, 4);

pub(super) struct ShareScan {
    due: Instant,
    took: Duration,
    /// Whether any push has concerned this device since the last scan began.
    concerned: bool,
}

impl Default for ShareScan {
    fn default() -> Self {
        Self { due: Instant::now(), took: Duration::ZERO, concerned: false }
    }
}

impl ShareScan {
    pub(super) fn due(&self) -> Instant {
        self.due
    }

    /// Brings `owed` and `awaited` up to date. This blocks.
    pub(super) fn update(
        &mut self,
        local: &Local,
        changes: &Changes,
        owed: &mut Owed,
        awaited: &mut Awaited,
    ) -> Result<()> {
        let now = Instant::now();
        if changes.more_nodes || changes.team || owed.wants_more() || awaited.wants_more() {
            self.due = self.due.min(now + self.took * REST.1);
        }
        if changes.team {
            owed.look_at_all();
        }
        if self.due <= now {
            return self.everything(local, owed, awaited);
        }
        local.replica.read_blocking(|view| {
            let followers =
                if changes.nodes.is_empty() { Vec::new() } else { view.all_followers()? };
            for &node in &changes.nodes {
                for push in view.pushes_over(node)? {
                    self.concerned |= follow(view, &push, node, owed, awaited, |_| {})?;
                }
                // Those who follow it from above are supplied with all of its folder.
                if followers.iter().all(|follower| follower.node != node)
                    && view.parent_of(node)?.is_some_and(|it| changes.nodes.contains(&it))
                {
                    continue;
                }
                for follower in view.followers_among(&followers, node)? {
                    self.concerned |= supply(view, follower, node, owed, awaited, |_, _| {})?;
                }
            }
            Ok(())
        })?;
        if self.concerned && (changes.pushes || !changes.nodes.is_empty()) || owed.take_shrunk() {
            self.due = self.due.min(now + TIDY.max(self.took * REST.0));
        }
        Ok(())
    }

    fn everything(&mut self, local: &Local, owed: &mut Owed, awaited: &mut Awaited) -> Result<()> {
        let (began, store) = (Instant::now(), &local.store);
        let shelved: Vec<_> = store.pushed.names()?.collect();
        let mut stale: HashSet<_> = shelved.iter().map(|name| name.pack).collect();
        owed.begin_again();
        awaited.begin_again();
        self.concerned = false;
        local.replica.read_blocking(|view| {
            for push in view.pushes()? {
                self.concerned |=
                    follow(view, &push, push.node, owed, awaited, |pack| _ = stale.remove(&pack))?;
            }
            let mut in_use = HashSet::new();
            for follower in view.all_followers()? {
                let keep = |pack, is_needed| match is_needed {
                    true => _ = stale.remove(&pack),
                    false => in_use.extend(stale.get(&pack).copied()),
                };
                self.concerned |= supply(view, &follower, follower.node, owed, awaited, keep)?;
            }
            for name in shelved {
                if name.k == 1 && store.held.contains(&name) {
                    store.pushed.remove(&name)?;
                } else if stale.contains(&name.pack) {
                    give_up(local, view, name, in_use.contains(&name.pack))?;
                }
            }
            Ok(())
        })?;
        owed.end_scan();
        awaited.end_scan();
        store.make_way(0);
        (self.took, self.due) = (began.elapsed(), Instant::now() + ROUTINE);
        Ok(())
    }
}

/// Adds the packs that `push` covers under `top` to `owed` or `awaited`, and calls `keep` for those
/// that belong on the shelf. Says whether the push concerns this device.
fn follow(
    view: &View,
    push: &Push,
    top: NodeId,
    owed: &mut Owed,
    awaited: &mut Awaited,
    mut keep: impl FnMut(PackId),
) -> Result<bool> {
    let (roster, me) = (view.roster(), view.me());
    // A user whom this edge has not heard of may well turn out to be a member.
    let may_read = roster.member(push.to).is_none_or(|to| !to.removed && to.role.uses_files());
    let mine = push.from == me || push.to == me;
    if !may_read
        || push.has_lapsed()
        || push.parcel && (!mine || is_delivered(view, push.node, push.from, push.to)?)
    {
        return Ok(false);
    }
    let mut concerned = mine;
    view.each_pushed(push, top, |pack, sender| -> Result<()> {
        let stands_in = push.from == me && roster.active(sender).is_none();
        if push.to == me {
            keep(pack);
            if !view.has_got(pack, me)? {
                awaited.add(pack, sender, Destination::User(me));
            }
        } else if (sender == view.device() || stands_in) && !view.has_got(pack, push.to)? {
            concerned = true;
            keep(pack);
            owed.add(pack, push);
        }
        Ok(())
    })?;
    Ok(concerned)
}

/// As [`follow`], for the versions that are new to a device which keeps their folder in sync. `keep`
/// is also told whether the pack must stay, or is merely of use.
fn supply(
    view: &View,
    follower: &Follower,
    top: NodeId,
    owed: &mut Owed,
    awaited: &mut Awaited,
    mut keep: impl FnMut(PackId, bool),
) -> Result<bool> {
    let (me, to) = (view.device(), Destination::Device(follower.device));
    let (mut concerned, mut latest) = (follower.device == me, None);
    view.each_followed(follower, top, |pack, writer| -> Result<()> {
        // Neighbouring small files share a pack.
        let is_repeat = latest.replace((pack, writer)) == Some((pack, writer));
        if is_repeat || follower.device != me && writer != me {
            return Ok(());
        }
        let is_due = !view.has_reached(pack, to)?;
        concerned |= is_due;
        // The follower has the files themselves. But a later version may build on this pack, and
        // then it is not sent again.
        if is_due || follower.device == me {
            keep(pack, is_due);
        }
        match is_due {
            true if follower.device == me => awaited.add(pack, writer, to),
            true => owed.add_followed(pack, follower.device),
            false => {}
        }
        Ok(())
    })?;
    Ok(concerned)
}

/// Makes a copy evictable. One that `is_of_use`, or that the log does not explain and may have
/// arrived before its entry, goes to the shelf that is evicted last.
fn give_up(local: &Local, view: &View, name: FragmentId, is_of_use: bool) -> Result<()> {
    let store = &local.store;
    if name.k == 1 && !is_of_use && !view.whereabouts(name.pack)?.got.is_empty() {
        return Ok(store.demote(&store.pushed, name.pack)?);
    }
    _ = store.asked.link(&name, &store.pushed, &name);
    store.pushed.remove(&name)?;
    Ok(())
}
