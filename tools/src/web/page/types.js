// What the server sends, as far as the page reads it. Only the type checker loads this file.

/** @typedef {"safe" | "at_risk" | "local_only"} State */
/** @typedef {"admin" | "member" | "keeper" | "carrier"} Role */
/** @typedef {"queued" | "expired" | "delivered"} Delivery */
/** @typedef {Record<State, number>} FileCounts */
/** @typedef {{device: string, name: string}} Named */
/** @typedef {Named & {connected: boolean, in_reach: boolean, heard_s: number | null, heard_at_least: boolean}} Peer */

/**
 * @typedef {object} Status
 * @property {string} guid
 * @property {string | null} name
 * @property {Role | null} role
 * @property {string} device
 * @property {string} device_name
 * @property {boolean} joined
 * @property {boolean} retired
 * @property {{out: string | null, warnings: string[]}} membership
 * @property {boolean} locked
 * @property {{device: string, name: string}[]} cloned
 * @property {string | null} refusal
 * @property {{address: string, name: string | null, cause: string, message: string}[]} unreachable
 * @property {Peer[]} peers
 * @property {FileCounts} files
 * @property {number} out_of_reach
 * @property {{expired: number}} parcels
 * @property {boolean} inbox_not_backed_up
 * @property {string[]} conflicts
 * @property {{path: string, by: string}[]} kept
 * @property {number} shelved
 * @property {{queued: number, bytes: number, expired: number}} bundles
 * @property {(Named & {fragments: number, bytes: number})[]} waiting
 * @property {Watch[]} watches
 * @property {{heads: string}} log
 * @property {Record<"held" | "custody" | "carried" | "kept" | "cached" | "room", number>} space
 */

/**
 * @typedef {object} Device
 * @property {string} device
 * @property {string} name
 * @property {string} user_name
 * @property {Role} role
 * @property {boolean} me
 * @property {boolean} retired
 * @property {number | null} free
 * @property {number | null} held
 * @property {number | null} battery_s
 * @property {boolean} mains
 * @property {string[]} neighbours
 */

/** @typedef {{guid: string, name: string, role: Role, removed: boolean, unconfirmed: boolean, me: boolean, devices: string[]}} Member */

/**
 * @typedef {object} Entry
 * @property {string} path
 * @property {"file" | "folder" | "symlink"} kind
 * @property {number} size
 * @property {{s: number} | null} mtime
 * @property {string} [target]
 * @property {string | null} version
 * @property {boolean} conflict
 * @property {boolean} deleted
 */

/**
 * @typedef {object} Access
 * @property {string} path
 * @property {string} acl
 * @property {boolean} inherited
 * @property {boolean} writable
 * @property {string | null} owner
 * @property {string | null} owner_name
 * @property {string[]} opened_within
 */

/** @typedef {{versions: number, deleted: number}} History */

/** @typedef {{k: number, fragments: {device: string, signed: boolean}[]}} Layout */
/** @typedef {Named & {in_reach: boolean, held: number, awaited: number}} Holding */

/**
 * @typedef {Entry & {state: State, k: number, n: number, tolerates: number, fragments: Holding[],
 *   layouts: Layout[], packs: number, files: FileCounts, out_of_reach: number, survives_camp_loss: boolean | null, access: Access}} Stat
 */

/** @typedef {{version: string, time_ms: number, size: number, user_name: string, device_name: string, current: boolean}} Version */

/**
 * @typedef {object} Bundle
 * @property {string} id
 * @property {string} kind
 * @property {string} source_name
 * @property {string} destination_name
 * @property {string} priority
 * @property {number} size
 * @property {number} copies
 * @property {number} ttl_left_s
 * @property {boolean} custody
 * @property {string} waiting_for
 * @property {string | null} file
 */

/** @typedef {{destination: string, destination_name: string, bundles: number, size: number, custody: number}} BundleTotal */

/**
 * @typedef {object} Received
 * @property {string} id
 * @property {string} from_name
 * @property {string} name
 * @property {number} size
 * @property {number} time_ms
 * @property {Delivery} state
 * @property {string | null} local
 * @property {string | null} problem
 */

/**
 * @typedef {object} Dispatch
 * @property {string} id
 * @property {"share" | "parcel"} kind
 * @property {string} name
 * @property {number} time_ms
 * @property {Delivery} state
 * @property {{name: string, state: Delivery, known: boolean, problem: string | null, carriers: string[]}[]} to
 */

/**
 * @typedef {object} Watch
 * @property {string} dir
 * @property {string} path
 * @property {"working" | "idle" | "paused"} state
 * @property {string | null} reason
 * @property {{count: number, first: {message: string}[]}} skipped
 * @property {boolean} two_way
 * @property {boolean} read_only
 * @property {number} waiting
 * @property {string[]} conflicts
 */

/** @typedef {Pick<Stat, "state" | "size" | "version">} Brief */
/** @typedef {{id: string, role: Role, uses_left: number, expires_ms: number | null, by_name: string}} OpenInvitation */
/** @typedef {{token: string, uses: number, expires_ms: number | null, width: number, dots: string}} Invitation */

/**
 * What each call gives.
 * @typedef {object} Replies
 * @property {Status} status
 * @property {Device[]} devices
 * @property {Member[]} members
 * @property {Invitation} invite
 * @property {OpenInvitation[]} invitations
 * @property {OpenInvitation} revoke
 * @property {Member} confirm
 * @property {{access: Access, entries: Entry[], total: number, unopened: boolean}} ls
 * @property {(Brief | null)[]} stats
 * @property {Stat} stat
 * @property {Version[]} versions
 * @property {Entry} mkdir
 * @property {Entry & {history: History}} mv
 * @property {Entry} rm
 * @property {{path: string, private: number}} undelete
 * @property {unknown} revert
 * @property {Access} setfacl
 * @property {{history: History}} share
 * @property {{totals: BundleTotal[], first: Bundle[]}} bundles
 * @property {{folder: string, parcels: Received[], files: string[]}} inbox
 * @property {Dispatch[]} sent
 * @property {Dispatch} retry_parcel
 * @property {{all: Watch[], editable: boolean}} watches
 * @property {Watch} watch
 * @property {Watch} unwatch
 */

export {};
