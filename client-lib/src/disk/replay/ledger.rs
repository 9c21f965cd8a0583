//! What the steps so far have made of the server: where each offline name really is, and which
//! versions are the offline user's. It follows from the log alone.

use dafs_disk_cache::{Base, Conflict, Place, Step, Sum};
use dafs_proto::{Attr, NodeId};
use rustc_hash::FxHashMap;

const BOTH_CHANGED: &str = "the server has another version";

/// Where a name of the offline view is on the server.
#[derive(Clone)]
pub(super) struct Site {
    pub at: Place,
    /// Whose version should be there. A file that was never sent leaves the one that it replaced.
    pub holds: NodeId,
}

/// A node of the log.
pub(super) struct Subject {
    /// Its names offline, after the steps so far.
    places: Vec<Place>,
    /// The version that the server had, or the link that was made.
    pub base: Base,
    /// The lengths and checksums of the contents that were seen or sent.
    pub versions: Vec<(u64, Sum)>,
    /// Why it was last put under another name.
    note: Option<String>,
}

pub(super) struct Ledger {
    root: NodeId,
    subjects: FxHashMap<NodeId, Subject>,
    sites: FxHashMap<Place, Site>,
    /// Each node's names after the last step.
    last_places: FxHashMap<NodeId, Vec<Place>>,
    /// The steps that were left out.
    omitted: Vec<Conflict>,
}

impl Ledger {
    pub fn new(root: NodeId, steps: &[Step]) -> Self {
        let empty = || {
            let (subjects, sites, last_places, omitted) = Default::default();
            Self { root, subjects, sites, last_places, omitted }
        };
        let mut end = empty();
        steps.iter().for_each(|step| end.apply(step, None, None));
        let last_places = end.subjects.into_iter().map(|(node, it)| (node, it.places)).collect();
        Self { last_places, ..empty() }
    }

    pub fn root(&self) -> NodeId {
        self.root
    }

    pub fn subject(&self, node: NodeId) -> Option<&Subject> {
        self.subjects.get(&node)
    }

    pub fn site(&self, place: &Place) -> Option<&Site> {
        self.sites.get(place)
    }

    pub fn place_of(&self, node: NodeId) -> Option<&Place> {
        self.subject(node)?.places.first()
    }

    pub fn site_of(&self, node: NodeId) -> Option<&Site> {
        self.subject(node)?.places.iter().find_map(|place| self.site(place))
    }

    /// A node's names once the whole log is replayed.
    pub fn last_places(&self, node: NodeId) -> &[Place] {
        self.last_places.get(&node).map_or(&[], Vec::as_slice)
    }

    pub fn mode_of(&self, node: NodeId) -> u32 {
        self.subject(node).map_or(0o700, |subject| subject.base.attr.mode & 0o7777)
    }

    pub fn add_version(&mut self, node: NodeId, version: (u64, Sum)) {
        self.subjects.entry(node).or_insert_with(Subject::blank).versions.push(version);
    }

    /// The directories from below the root down to `dir`, each with its place on the server.
    pub fn way_to(&self, mut dir: NodeId) -> Vec<(NodeId, Place)> {
        let mut way = Vec::new();
        while let Some(place) = self.place_of(dir).filter(|_| way.len() < self.subjects.len()) {
            let at = self.site(place).map_or(place, |site| &site.at);
            way.push((dir, at.clone()));
            dir = at.dir;
        }
        way.reverse();
        way
    }

    fn path(&self, at: &Place) -> Vec<u8> {
        let dirs = self.way_to(at.dir).into_iter().map(|(_, at)| at.name);
        dirs.chain([at.name.clone()]).flat_map(|name| [b"/".to_vec(), name]).flatten().collect()
    }

    /// A node's path, or the first that it will have.
    pub fn path_of(&self, node: NodeId) -> Vec<u8> {
        let place = self.place_of(node).or(self.last_places(node).first());
        place.map_or(b"/".to_vec(), |place| self.path(place))
    }

    /// Takes in a step that has left its node at `at`.
    pub fn apply(&mut self, step: &Step, at: Option<Place>, note: Option<String>) {
        let node = step.node();
        let (left, reached) = match step {
            Step::Known { .. } | Step::Change { .. } => (None, None),
            Step::Create { at, .. } | Step::Link { at, .. } => (None, Some(at.clone())),
            Step::Write { .. } => (None, self.place_of(node).cloned()),
            Step::Remove { at, .. } => (Some(at), None),
            Step::Rename { from, to, .. } => (Some(from), Some(to.clone())),
        };
        if let (None, Some(reason)) = (&at, &note) {
            let path =
                left.or(reached.as_ref()).map_or_else(|| self.path_of(node), |it| self.path(it));
            self.omitted.push(Conflict { path, copy: None, reason: reason.clone() });
        }
        let holds = match step {
            Step::Link { .. } => self.site_of(node).map(|site| site.holds),
            _ => left.and_then(|left| self.sites.remove(left)).map(|site| site.holds),
        };
        if let (Some(place), Some(at)) = (&reached, at) {
            self.sites.insert(place.clone(), Site { at, holds: holds.unwrap_or(node) });
        }
        let subject = self.subjects.entry(node).or_insert_with(Subject::blank);
        subject.places.retain(|place| Some(place) != left);
        subject.places.extend(reached.filter(|place| !subject.places.contains(place)));
        subject.note = note.or(subject.note.take());
        self.learn(step);
    }

    fn learn(&mut self, step: &Step) {
        let Some(subject) = self.subjects.get_mut(&step.node()) else { return };
        let Base { attr, settled, target, .. } = &mut subject.base;
        match step {
            Step::Known { node, places, base } => {
                subject.versions.extend(base.sum.map(|sum| (base.attr.size, sum)));
                (subject.base, subject.places) = (base.clone(), places.clone());
                let site = |at: &Place| (at.clone(), Site { at: at.clone(), holds: *node });
                self.sites.extend(places.iter().map(site));
            }
            Step::Create { mode, target: made, .. } => {
                (attr.mode, *target) = (*mode, Some(made.clone()));
            }
            Step::Write { .. } => {}
            // Each of the others moves the change time.
            Step::Change { mode, mtime, .. } => {
                attr.mode = mode.map_or(attr.mode, |mode| attr.format() | mode);
                (attr.mtime, *settled) = (mtime.unwrap_or(attr.mtime), false);
            }
            Step::Link { .. } | Step::Remove { .. } | Step::Rename { .. } => *settled = false,
        }
        if let Step::Rename { to, victim: Some(victim), .. } = step
            && let Some(victim) = self.subjects.get_mut(victim)
        {
            victim.places.retain(|place| place != to);
            victim.base.settled = false;
        }
    }

    /// The steps that were left out, and the nodes that have ended under other names.
    pub fn conflicts(&self) -> Vec<Conflict> {
        let mut conflicts = self.omitted.clone();
        for (place, site) in self.sites.iter().filter(|(place, site)| site.at != **place) {
            let note = self.subject(site.holds).and_then(|subject| subject.note.clone());
            let (path, copy) = (self.path(place), Some(self.path(&site.at)));
            conflicts.push(Conflict { path, copy, reason: note.unwrap_or(BOTH_CHANGED.into()) });
        }
        conflicts.sort_by(|one, other| one.path.cmp(&other.path));
        conflicts
    }
}

impl Subject {
    fn blank() -> Self {
        let base = Base { attr: Attr::default(), settled: false, sum: None, target: None };
        Self { places: Vec::new(), base, versions: Vec::new(), note: None }
    }
}
