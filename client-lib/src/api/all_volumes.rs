//! Every volume of a server or a cluster, as the directories of one root.
//!
//! A volume is connected to when it is first used, with a session and a cache of its own.

mod layer;

use std::ffi::OsStr;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use dafs_os::clock;
use dafs_os::sync::Mutex;
use dafs_transport::Address;

use crate::api::stack;
use crate::layer::{Layer, Node, Recalled, Watcher};
use crate::provider::Dialer;
use crate::types::error::fail;
use crate::types::options::Options;
use crate::{Client, Result};

/// How long a list of volumes is taken for complete.
const LIST_AGE: Duration = Duration::from_secs(1);
/// The bits of a node's id, and of an inode number, above which the volume is told apart.
const VOLUME_SHIFT: u32 = 48;
const MAX_VOLUMES: usize = 1 << 15;

struct AllVolumes {
    address: Address,
    born: Duration,
    list: Mutex<List>,
    watchers: Arc<Watchers>,
}

struct List {
    dialer: Dialer,
    fetched: Duration,
    /// It only grows, so that a position in it is a listing's cookie.
    members: Vec<Arc<Member>>,
    ended: bool,
}

type Watchers = Mutex<Vec<Weak<dyn Watcher>>>;

/// One volume. It passes its recalls on under the nodes of the whole.
struct Member {
    name: String,
    number: u64,
    me: Weak<Self>,
    watchers: Arc<Watchers>,
    connecting: Mutex<()>,
    connected: OnceLock<Connected>,
}

struct Connected {
    layer: Arc<dyn Layer>,
    root: Node,
    _session: Client,
}

/// What a [`Node`] of this layer stands for, unless it is the root.
struct Place {
    member: Arc<Member>,
    /// None for the volume's root, which is known before the volume is connected to.
    node: Option<Node>,
}

pub(crate) fn connect(address: Address, options: &Options) -> Result<Client> {
    if options.disk_cache.is_some() || options.offline {
        let why = "a disk cache is of one volume: name one, or drop disk-cache= and offline=";
        return Err(crate::Error::new(libc::EINVAL, why));
    }
    let dialer = Dialer::new(&address, options)?;
    let list = List { dialer, fetched: Duration::ZERO, members: Vec::new(), ended: false };
    let all = AllVolumes {
        address,
        born: clock::wall(),
        list: Mutex::new(list),
        watchers: Arc::default(),
    };
    all.fetch(&mut all.list.lock())?;
    Client::over(Arc::new(all), None)
}

impl AllVolumes {
    fn fetch(&self, list: &mut List) -> Result<()> {
        for name in list.dialer.volumes()? {
            let is_name = !matches!(&*name, "" | "." | ".." | "*") && !name.contains(['/', '\0']);
            let is_new = !list.members.iter().any(|member| member.name == name);
            if is_name && is_new && list.members.len() < MAX_VOLUMES {
                let number = list.members.len() as u64 + 1;
                list.members.push(Arc::new_cyclic(|me| Member {
                    name,
                    number,
                    me: me.clone(),
                    watchers: self.watchers.clone(),
                    connecting: Mutex::new(()),
                    connected: OnceLock::new(),
                }));
            }
        }
        list.fetched = clock::now();
        Ok(())
    }

    /// The volumes, with those that have joined meanwhile.
    fn members(&self) -> Result<Vec<Arc<Member>>> {
        let mut list = self.list.lock();
        if clock::now() >= list.fetched + LIST_AGE {
            self.fetch(&mut list)?;
        }
        Ok(list.members.clone())
    }

    fn member(&self, name: &OsStr) -> Result<Option<Arc<Member>>> {
        let find = |members: &[Arc<Member>]| members.iter().find(|it| *it.name == *name).cloned();
        let known = find(&self.list.lock().members);
        known.map_or_else(|| Ok(find(&self.members()?)), |known| Ok(Some(known)))
    }

    /// The volumes that are connected to.
    fn layers(&self) -> Vec<Arc<dyn Layer>> {
        let list = self.list.lock();
        list.members.iter().filter_map(|it| Some(it.connected.get()?.layer.clone())).collect()
    }

    /// The volume's own layer and node. The root can only be read, so for it this gives `errno`.
    fn inside<'a>(
        &self,
        node: &'a Node,
        errno: i32,
    ) -> Result<(&'a Arc<Member>, &'a dyn Layer, &'a Node)> {
        let Some(Place { member, node }) = node.inner() else { return fail(errno) };
        let connected = member.connected.get().map_or_else(|| self.connect(member), Ok)?;
        Ok((member, &*connected.layer, node.as_ref().unwrap_or(&connected.root)))
    }

    fn connect<'a>(&self, member: &'a Member) -> Result<&'a Connected> {
        let _one_at_a_time = member.connecting.lock();
        if let Some(connected) = member.connected.get() {
            return Ok(connected);
        }
        if self.list.lock().ended {
            return fail(libc::ENOTCONN);
        }
        let volume = Some(member.name.clone());
        let session = stack::build_at(Address { volume, ..self.address.clone() })?;
        let layer = Arc::clone(session.layer()?.0);
        layer.watch(member.me.clone());
        let connected = Connected { root: layer.root()?, layer, _session: session };
        Ok(member.connected.get_or_init(|| connected))
    }
}

impl Member {
    fn top(self: &Arc<Self>) -> Node {
        let place = Place { member: self.clone(), node: None };
        Node::new(self.number << VOLUME_SHIFT, libc::S_IFDIR, Arc::new(place))
    }

    fn wrap(self: &Arc<Self>, node: Node) -> Node {
        if self.connected.get().is_some_and(|it| it.root.id() == node.id()) {
            return self.top();
        }
        let (id, format) = ((self.number << VOLUME_SHIFT) + 1 + node.id(), node.format());
        Node::new(id, format, Arc::new(Place { member: self.clone(), node: Some(node) }))
    }

    /// A mount is one device, so two volumes must not show the same number.
    fn inode(&self, inode: u64) -> u64 {
        inode ^ self.number << VOLUME_SHIFT
    }

    fn watchers(&self) -> Vec<Arc<dyn Watcher>> {
        self.watchers.lock().iter().filter_map(Weak::upgrade).collect()
    }
}

impl Watcher for Member {
    fn recalled(&self, node: &Node, what: &Recalled) {
        let Some(node) = self.me.upgrade().map(|member| member.wrap(node.clone())) else { return };
        self.watchers().iter().for_each(|watcher| watcher.recalled(&node, what));
    }

    fn lapsed(&self) {
        self.watchers().iter().for_each(|watcher| watcher.lapsed());
    }
}
