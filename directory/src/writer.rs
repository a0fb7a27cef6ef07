//! Adding entries to the log and the index, inside one transaction.

use std::{collections::BTreeSet, sync::Arc};

use packmule_bundle::PackId;

use crate::{
    CheckpointId, Error, Identity, Level, Roster, View,
    checkpoint::piece::StoredPieces,
    db::{Be, Rows, Tx},
    error::Result,
    holdings::{Record, note_uses},
    keys::Keyring,
    log::{
        Body, Context, Entry, EntryId, Frontier, LogFile, Meta, Op, Order, Place, parents_digest,
    },
    tables::{
        CHAINS, DECLARED, ENTRIES, FIRST_NAMED, FRONTIER, NEWER, OWN_ACLS, STRANDED, TEAM_ENTRIES,
        TREE_ENTRIES, UNTENDED,
    },
    team::{Credential, Event, Renewal, RenewedKey},
    tree::{NodeId, TreeOp},
};

/// What is kept in memory beside the index. It is replaced whole when a transaction commits.
#[derive(Clone)]
pub(crate) struct State {
    pub(crate) identity: Arc<Identity>,
    pub(crate) author: crate::log::Author,
    pub(crate) frontier: Frontier,
    pub(crate) events: Arc<Vec<Arc<Event>>>,
    pub(crate) roster: Arc<Roster>,
    /// The user's decryption keys beyond those in `identity`.
    pub(crate) renewed: Arc<Vec<RenewedKey>>,
    /// A checkpoint that is being received, and how many pieces have come.
    pub(crate) next_piece: Option<(CheckpointId, u32)>,
}

impl State {
    pub(crate) fn load(identity: Arc<Identity>, rows: Rows, log: &LogFile) -> Result<Self> {
        let mut frontier = rows.get(&FRONTIER, &())?.unwrap_or_default();
        // After a crash the index may be older than the identity, by which other entries count.
        if frontier.roster_basis.is_some_and(|basis| basis != identity.roster_basis()) {
            frontier.refold_from(Order(Be(0), EntryId::from_bytes(Default::default())));
        }
        let mut state = Self {
            author: identity.author(),
            identity,
            frontier,
            events: Arc::default(),
            roster: Arc::default(),
            renewed: Arc::default(),
            next_piece: None,
        };
        let mut events = Vec::new();
        for row in rows.scan(&TEAM_ENTRIES, &())? {
            let id = row?.0.1;
            let (entry, context) =
                View { rows, state: &state, log, keyring: &Keyring::default() }.entry(id)?;
            events.extend(team_events(id, &entry, &context));
        }
        state.roster = Arc::new(Roster::resolve(&events, &state.identity));
        state.renewed = Arc::new(RenewedKey::open_new(&events, &state.identity, &[]));
        state.events = Arc::new(events);
        Ok(state)
    }

    /// The renewals of this user's key that this device has not opened.
    pub(crate) fn unopened_renewals(&self) -> impl Iterator<Item = (&Event, &Renewal)> {
        let own = self.events.iter().filter(|it| it.context.author.user == self.author.user);
        own.filter_map(|event| Some((&**event, event.renewal()?)))
            .filter(|(_, it)| self.renewed.iter().all(|key| key.opening.public() != it.sealing))
    }
}

fn team_events(id: EntryId, entry: &Body, context: &Context) -> impl Iterator<Item = Arc<Event>> {
    entry.ops().filter_map(move |(index, op)| {
        let Op::Team(op) = op else { return None };
        let order = (Order(Be(context.dot.lamport), id), index);
        Some(Arc::new(Event {
            order,
            context: context.clone(),
            parents: parents_digest(&entry.parents),
            op: *op,
        }))
    })
}

/// What changed in the directory.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Changes {
    /// The log has grown.
    pub log: bool,
    /// Members, devices, their camps and cache levels, or keys.
    pub team: bool,
    /// Rnodes, versions, ACLs or pushes.
    pub tree: bool,
    /// Bundles or parcels have arrived somewhere.
    pub arrivals: bool,
    /// The packs with new layouts or receipts, and those whose purge may have given way.
    pub packs: BTreeSet<PackId>,
    /// More packs changed than are listed.
    pub more_packs: bool,
    /// The rnodes at or under which other content may be current now, or be pushed.
    pub nodes: BTreeSet<NodeId>,
    /// More rnodes changed than are listed.
    pub more_nodes: bool,
    /// A push was made or has lapsed, or a parcel was delivered.
    pub pushes: bool,
    /// The rnodes that operations were about, or that keys have come for.
    pub touched: BTreeSet<NodeId>,
    /// More were touched than are listed.
    pub more_touched: bool,
    /// A job was submitted, or reported on.
    pub jobs: bool,
}

impl Changes {
    const MAX_LISTED: usize = 4096;

    /// For when anything may have changed.
    pub(crate) fn all() -> Self {
        let mut all = Self::default();
        let Self { log, team, tree, arrivals, pushes, jobs, .. } = &mut all;
        [log, team, tree, arrivals, pushes, jobs].into_iter().for_each(|flag| *flag = true);
        Self { more_packs: true, more_nodes: true, more_touched: true, ..all }
    }

    /// Adds `later` to these.
    pub fn merge(&mut self, later: &Self) {
        self.log |= later.log;
        self.team |= later.team;
        self.tree |= later.tree;
        self.arrivals |= later.arrivals;
        self.more_packs |= later.more_packs;
        self.more_nodes |= later.more_nodes;
        self.pushes |= later.pushes;
        self.jobs |= later.jobs;
        self.more_touched |= later.more_touched;
        if self.touched.is_empty() && self.nodes.is_empty() {
            (self.touched, self.nodes) = (later.touched.clone(), later.nodes.clone());
        } else {
            later.touched.iter().for_each(|node| self.touch(Some(*node)));
            later.nodes.iter().for_each(|node| self.add_node(*node));
        }
        later.packs.iter().for_each(|pack| self.add_pack(*pack));
    }

    /// Notes an operation that has been applied to the tree, for the first time or again.
    pub(crate) fn add_applied(&mut self, op: &TreeOp) {
        self.pushes |= matches!(op, TreeOp::Push { .. });
        match op {
            // A folder's attributes use no pack, and say nothing of what is in it.
            TreeOp::Write { version, .. } if version.packs.is_empty() => {}
            TreeOp::Write { node, .. }
            | TreeOp::Move { node, .. }
            | TreeOp::Delete { node, .. }
            | TreeOp::Restore { node, .. }
            | TreeOp::Repack { node, .. }
            | TreeOp::SetAcl { node, .. }
            | TreeOp::Share { node, .. }
            | TreeOp::Push { node, .. } => self.add_node(*node),
            _ => {}
        }
    }

    pub(crate) fn touch(&mut self, node: Option<NodeId>) {
        if self.touched.len() < Self::MAX_LISTED {
            self.touched.extend(node);
        } else {
            self.more_touched = true;
        }
    }

    fn add_node(&mut self, node: NodeId) {
        if self.nodes.len() < Self::MAX_LISTED {
            self.nodes.insert(node);
        } else {
            self.more_nodes = true;
        }
    }

    pub(crate) fn add_pack(&mut self, pack: PackId) {
        if self.packs.len() < Self::MAX_LISTED {
            self.packs.insert(pack);
        } else {
            self.more_packs = true;
        }
    }
}

pub(crate) struct Writer<'a, 't> {
    pub(crate) tx: &'a mut Tx<'t>,
    pub(crate) log: &'a LogFile,
    pub(crate) keyring: &'a Keyring,
    /// The highest format level that this device works at.
    pub(crate) supported: Level,
    pub(crate) state: State,
    pub(crate) changes: Changes,
    /// The roster does not yet reflect every team entry.
    pub(crate) roster_due: bool,
}

impl Writer<'_, '_> {
    pub(crate) fn view(&self) -> View<'_> {
        View { rows: self.tx.rows(), state: &self.state, log: self.log, keyring: self.keyring }
    }

    /// Takes in an entry from a peer, or one found at `place` in the log file. Returns whether it
    /// was new.
    pub(crate) fn receive(&mut self, entry: &Entry, place: Option<Place>) -> Result<bool> {
        if self.view().has(entry.id())? {
            return Ok(false);
        }
        let (mut clock, inherited) = self.view().past_of(&entry.0.parents)?.ok_or(Error::Gap)?;
        let level = inherited.max(entry.declared_level().unwrap_or_default().min(Level::NEWEST));
        let dot = self.state.frontier.next_dot(entry.author(), &clock);
        clock.add(dot);
        let context = entry.0.context(entry.author().device, dot, clock, level);
        let in_tree = self.note_all(entry, &context)?;
        let order = self.link(entry, &context, place, in_tree)?;
        if in_tree {
            self.state.frontier.refold_from(order);
        }
        Ok(true)
    }

    /// As [`Self::receive`], but an entry that builds on a missing one is kept until that comes.
    pub(crate) fn receive_or_strand(&mut self, entry: &Entry, place: Option<Place>) -> Result<()> {
        match self.receive(entry, place) {
            Err(Error::Gap) => {
                let place = self.store(entry, place)?;
                self.tx.put(&STRANDED, &Be(place.offset), &place)
            }
            received => received.map(drop),
        }
    }

    /// Notes each operation of `entry`, and says whether any is about the tree.
    pub(crate) fn note_all(&mut self, entry: &Body, context: &Context) -> Result<bool> {
        let mut in_tree = false;
        for (index, bytes) in entry.frames() {
            match Op::decode(bytes) {
                Some(op) => {
                    in_tree |= matches!(op, Op::Tree(_));
                    self.note(&op, context, index)?;
                }
                // An empty one was dropped by a checkpoint.
                None if bytes.is_empty() || Op::is_fact(bytes) => {}
                None => self.tx.put(&NEWER, &context.author.device, &())?,
            }
        }
        Ok(in_tree)
    }

    /// Applies an operation of a kind that holds in any order.
    pub(crate) fn note(&mut self, op: &Op, context: &Context, index: u16) -> Result<()> {
        match op {
            Op::Team(_) | Op::Level(_) => Ok(()),
            Op::Checkpoint(step) => step.note(self.tx, context),
            Op::Tree(op) => {
                self.changes.touch(op.node(context.stamp(index)));
                for user in op.named() {
                    let first = self.tx.rows().get(&FIRST_NAMED, &user)?;
                    if first.is_none_or(|first| first > context.dot.lamport) {
                        self.tx.put(&FIRST_NAMED, &user, &context.dot.lamport)?;
                    }
                }
                note_uses(self.tx, &mut self.changes, op, context)
            }
            Op::Wrap(wrap) => {
                self.changes.tree = true;
                self.changes.touch(Some(wrap.key.0));
                wrap.note(self.tx, context, context.stamp(index))
            }
            Op::Record(record) => {
                record.pack().into_iter().for_each(|pack| self.changes.add_pack(pack));
                self.changes.arrivals |= !matches!(record, Record::Layout(_) | Record::Supports(_));
                self.changes.team |=
                    matches!(record, Record::Note(crate::Topic::Camp | crate::Topic::Station, _));
                self.changes.pushes |= matches!(record, Record::Delivered(_));
                self.changes.jobs |= matches!(record, Record::Job(_) | Record::JobReport(..));
                if let Record::Follows(node, _) | Record::Collects(node, _) = record {
                    self.changes.pushes = true;
                    self.changes.add_node(*node);
                }
                record.note(self.tx, context, context.stamp(index))
            }
        }
    }

    /// Puts an entry in the log file, unless it is there at `place`, and in its chain.
    pub(crate) fn link(
        &mut self,
        entry: &Entry,
        context: &Context,
        place: Option<Place>,
        in_tree: bool,
    ) -> Result<Order> {
        let (id, dot, place) = (entry.id(), context.dot, self.store(entry, place)?);
        let frontier = &mut self.state.frontier;
        frontier.entries += 1;
        frontier.level = frontier.level.max(context.level);
        frontier.heads.retain(|head| !entry.parents.contains(head));
        frontier.heads.push(id);
        frontier.heads.sort_unstable();
        frontier.set_tip(dot, context.author, id);
        let (clock, level) = (context.clock.clone(), context.level);
        self.index(id, entry, context, &Meta { dot, clock, level, place, check: None }, in_tree)
    }

    fn store(&mut self, entry: &Entry, place: Option<Place>) -> Result<Place> {
        let end = &mut self.state.frontier.indexed;
        let place = place.map_or_else(|| self.log.write(*end, &entry.0.encode()), Ok)?;
        *end = place.end().max(*end);
        Ok(place)
    }

    /// Adds the rows by which an entry is found.
    pub(crate) fn index(
        &mut self,
        id: EntryId,
        entry: &Body,
        context: &Context,
        meta: &Meta,
        in_tree: bool,
    ) -> Result<Order> {
        let (dot, order) = (meta.dot, Order(Be(meta.dot.lamport), id));
        let share = self.state.frontier.shares.entry(context.author.device).or_default();
        *share += u64::from(meta.place.len) + 256;
        self.tx.put(&ENTRIES, &id, meta)?;
        self.tx.put(&CHAINS, &(Be(dot.chain.into()), order.0), &id)?;
        if in_tree {
            self.tx.put(&TREE_ENTRIES, &order, &())?;
        }
        if let Some(level) = entry.declared_level() {
            self.tx.put_max(&DECLARED, &context.author.device, &level)?;
            if level > Level::NEWEST {
                self.tx.put(&NEWER, &context.author.device, &())?;
            }
        }
        let events: Vec<_> = team_events(id, entry, context).collect();
        if !events.is_empty() {
            self.tx.put(&TEAM_ENTRIES, &order, &())?;
            Arc::make_mut(&mut self.state.events).extend(events);
            self.roster_due = true;
        }
        self.changes.log = true;
        Ok(order)
    }

    /// Indexes about `bytes` of what the log file holds beyond the index. Returns whether that was all.
    pub(crate) fn catch_up(&mut self, bytes: u64) -> Result<bool> {
        // Behind a damaged checkpoint the entries are stranded, until a peer has sent it again.
        if self.state.frontier.indexed == 0
            && let Some(stored) = StoredPieces::find(self.log)?.filter(StoredPieces::is_complete)
        {
            self.load_checkpoint(&stored)?;
        }
        let stop = self.state.frontier.indexed + bytes;
        while self.state.frontier.indexed < stop {
            let Some((entry, place)) = self.log.next(self.state.frontier.indexed)? else {
                return Ok(true);
            };
            self.receive_or_strand(&entry, Some(place))?;
            self.state.frontier.indexed = place.end();
        }
        Ok(false)
    }

    /// Takes in the entries behind a damaged one, once a peer has supplied that again.
    pub(crate) fn free_stranded(&mut self) -> Result<()> {
        let stranded = self.tx.rows().scan(&STRANDED, &())?.collect::<Result<Vec<_>>>()?;
        for (key, place) in stranded {
            match Entry::decode(&self.log.bytes(place)?)
                .and_then(|entry| self.receive(&entry, Some(place)))
            {
                Err(Error::Gap) => {}
                Ok(_) | Err(Error::Format(_)) => self.tx.remove(&STRANDED, &key)?,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Brings the roster up to date, and marks for folding the entries whose standing that changes.
    pub(crate) fn update_roster(&mut self) -> Result<()> {
        if !std::mem::take(&mut self.roster_due) {
            return Ok(());
        }
        Arc::make_mut(&mut self.state.events).sort_by_key(|event| event.order);
        let roster = Roster::resolve(&self.state.events, &self.state.identity);
        let mut changed = Vec::new();
        for (dot, tip) in self.state.frontier.tips() {
            match (
                self.state.roster.standing(tip.author, dot.chain),
                roster.standing(tip.author, dot.chain),
            ) {
                (old, new) if old == new => {}
                (Some(old), Some(new)) if (old.role, old.former) == (new.role, new.former) => {
                    changed.push((dot.chain, old.until.min(new.until) + 1))
                }
                _ => changed.push((dot.chain, 0)),
            }
        }
        for (chain, from) in changed {
            let (rows, chain) = (self.tx.rows(), Be(chain.into()));
            for row in rows.scan_from(&CHAINS, &chain, &(chain, Be(from)))? {
                let order = row.map(|((_, lamport), id)| Order(lamport, id))?;
                if rows.get(&TREE_ENTRIES, &order)?.is_some() {
                    self.state.frontier.refold_from(order);
                    break;
                }
            }
        }
        self.refold_for_guests(&roster)?;
        let shared = self
            .tx
            .rows()
            .scan(&OWN_ACLS, &())?
            .map(|row| Ok(row?.0))
            .collect::<Result<Vec<_>>>()?;
        shared
            .iter()
            .chain([&NodeId::ROOT])
            .try_for_each(|node| self.tx.put(&UNTENDED, node, &()))?;
        self.state.roster = Arc::new(roster);
        let State { events, identity, renewed, .. } = &mut self.state;
        let opened = RenewedKey::open_new(events, identity, renewed);
        Arc::make_mut(renewed).extend(opened);
        self.changes.team = true;
        self.update_identity(false);
        Ok(())
    }

    /// Changes of access merge in another way once a user whom they name is known to be a guest.
    fn refold_for_guests(&mut self, new: &Roster) -> Result<()> {
        let (old, new) = (&self.state.roster.guests, &new.guests);
        for user in old.iter().chain(new.iter()).filter(|it| old.contains(*it) != new.contains(*it))
        {
            if let Some(first) = self.tx.rows().get(&FIRST_NAMED, &user)? {
                self.state
                    .frontier
                    .refold_from(Order(Be(first), EntryId::from_bytes(Default::default())));
            }
        }
        Ok(())
    }

    /// Moves to the user's current decryption key: forward to one that was handed over, or back
    /// from the last one, which a recovered device keeps only until it has `caught_up`.
    pub(crate) fn update_identity(&mut self, caught_up: bool) {
        let (identity, roster) = (&self.state.identity, &self.state.roster);
        if identity.is_locked() {
            return;
        }
        let Some(member) = roster.member(identity.user()).filter(|_| roster.joined) else { return };
        let recovering = matches!(identity.credential, Credential::Recovered(None));
        if if recovering { !caught_up } else { identity.user_key.epoch() >= member.epoch } {
            return;
        }
        let handed = roster.device(identity.device()).into_iter().flat_map(|device| &device.handed);
        let handed = handed.filter_map(|(_, sealed)| crate::edit::open_handed(identity, sealed));
        let mut keys = identity.user_key.at(member.epoch).into_iter().chain(handed);
        if let Some(key) = keys.find(|key| key.opening_key().public() == member.sealing) {
            let mut identity = Identity::clone(identity);
            identity.user_key = key;
            if recovering {
                identity.credential = Credential::Recovered(roster.team);
            }
            self.state.identity = Arc::new(identity);
        }
    }
}
