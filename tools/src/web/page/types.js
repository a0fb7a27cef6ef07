// What the server sends, as far as the page reads it. Only the type checker loads this file.

/** @typedef {"safe" | "at_risk" | "local_only"} State */
/** @typedef {"admin" | "member" | "guest" | "keeper" | "carrier"} Role */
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
 * @property {{device_name: string, retired: boolean, dir: string, path: string, two_way: boolean}[]} other_watches
 * @property {Link[]} links
 * @property {{level: number} | null} format
 * @property {{heads: string}} log
 * @property {Record<"held" | "custody" | "carried" | "kept" | "cached" | "room", number>} space
 */

/**
 * @typedef {object} Device
 * @property {string} device
 * @property {string} name
 * @property {string} guid
 * @property {string} user_name
 * @property {Role} role
 * @property {boolean} holds_current_key
 * @property {boolean} me
 * @property {boolean} retired
 * @property {number | null} free
 * @property {number | null} held
 * @property {number | null} battery_s
 * @property {boolean} mains
 * @property {string[]} neighbours
 */

/** @typedef {{guid: string, name: string, role: Role, removed: boolean, unconfirmed: boolean, founder: boolean, me: boolean, devices: string[]}} Member */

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
 * @property {boolean} controllable
 * @property {boolean} purgeable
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

/** @typedef {{version: string, time_ms: number, size: number, current: boolean, login: string | null, user?: string, user_name?: string, device_name?: string}} Version */
/** @typedef {{state: State, size: number, version: string | null, away: boolean}} Brief */
/** @typedef {Entry & Partial<Stat> & {brief: Brief | null, writable: boolean, movable: boolean}} Details a login gets none of Stat */
/** @typedef {{path: string, change: string, folder: boolean, from: string | null, time_ms: number, login: string | null, user_name: string, device_name: string}} Change */
/** @typedef {Record<"files" | "current" | "history" | "stored" | "stored_history", number>} Sizes */
/** @typedef {{path: string, whole: boolean}} Pin */

/**
 * @typedef {object} Listing
 * @property {Access | null} access
 * @property {boolean} writable
 * @property {Entry[]} entries
 * @property {{path: string, private: boolean, shared: boolean}[]} marks
 * @property {number} before how many are on earlier pages
 * @property {number} total
 * @property {boolean} unopened
 */

/**
 * @typedef {object} Session
 * @property {{name: string, folder: string, write: boolean, expires_ms: number | null} | null} login
 * @property {boolean} running
 * @property {boolean} set_up
 * @property {boolean} metered
 */

/** @typedef {{name: string, path: string, write: boolean, expires_ms: number | null, expired: boolean, password: string, link: string, webdav_url: string}} Login */

/**
 * @typedef {object} Link
 * @property {string} name
 * @property {Partial<Record<"peer" | "interface" | "subnet" | "kind" | "rate" | "budget", string | null>> & {bucket?: boolean, carry?: string}} settings
 * @property {boolean} in_config
 * @property {boolean} paused
 * @property {string} state
 * @property {number} sent
 * @property {number} received
 * @property {number | null} budget_left
 */

/**
 * @typedef {object} Leg
 * @property {string} name
 * @property {string} state
 * @property {number} bytes
 * @property {number} bytes_arrived
 * @property {{name: string, since_s: number, bytes: number}[]} carriers
 * @property {string | null} waiting_for
 * @property {number | null} eta_s
 */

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
 * @property {Named[]} followers
 */

/** @typedef {{id: string, role: Role, uses_left: number, expires_ms: number | null, by_name: string}} OpenInvitation */
/** @typedef {{token: string, uses: number, expires_ms: number | null, width: number, dots: string}} Invitation */

/**
 * @typedef {object} Job
 * @property {string} id
 * @property {string} task
 * @property {string | null} path
 * @property {string | null} out
 * @property {string} user_name
 * @property {number} time_ms
 * @property {string} state
 * @property {number} tasks
 * @property {number} done
 * @property {number} failed
 * @property {number} arrived
 * @property {number} bytes
 * @property {number} result_bytes
 * @property {number} bytes_saved
 * @property {{name: string, done: number, failed: number, waiting: number, in_reach: boolean, low_battery: boolean}[]} devices
 * @property {{path: string, state: string, device_name: string, error: string | null}[]} runs
 */

/**
 * What each call gives.
 * @typedef {object} Replies
 * @property {Session} session
 * @property {{recovery_phrase?: string}} setup
 * @property {Status} status
 * @property {unknown} retire
 * @property {unknown} set_role
 * @property {unknown} remove_member
 * @property {{all: Login[], open_to_others: boolean}} logins
 * @property {{all: Login[], open_to_others: boolean}} add_login
 * @property {unknown} remove_login
 * @property {{width: number, dots: string}} qr
 * @property {boolean} has_passphrase
 * @property {unknown} set_passphrase
 * @property {unknown} lock
 * @property {unknown} unlock
 * @property {unknown} set_link
 * @property {unknown} pause_link
 * @property {unknown} remove_link
 * @property {Device[]} devices
 * @property {Member[]} members
 * @property {Invitation} invite
 * @property {OpenInvitation[]} invitations
 * @property {OpenInvitation} revoke
 * @property {Member} confirm
 * @property {Listing} ls
 * @property {(Brief | null)[]} stats
 * @property {Details} stat
 * @property {{whole: boolean, away: string[]}} reach
 * @property {(Entry | null)[]} existing
 * @property {string[]} conflicts
 * @property {{entry: Entry, written: Version | null, writable: boolean}[]} sides
 * @property {string} keep
 * @property {Change[]} log
 * @property {Sizes & {entries: (Sizes & {path: string, folder: boolean})[], more: number, users: (Sizes & {name: string})[]}} du
 * @property {{keep_s: number | null}} retention
 * @property {Pin[]} pins
 * @property {Pin} pin
 * @property {unknown} unpin
 * @property {{recipients: Leg[], holders: Leg[]}} track
 * @property {{total: number, newest: Job[]}} jobs
 * @property {Job} job
 * @property {string} cancel_job
 * @property {Version[]} versions
 * @property {Entry} mkdir
 * @property {Entry & {history?: History}} mv
 * @property {Entry | null} rm
 * @property {{path: string, private: number}} undelete
 * @property {unknown} revert
 * @property {Access} setfacl
 * @property {Access & {to: string[], history: History}} share
 * @property {{totals: BundleTotal[], first: Bundle[]}} bundles
 * @property {{folder: string, parcels: Received[], files: string[], folders: string[]}} inbox
 * @property {{files: {path: string, size: number}[], total: number}} parcel_files
 * @property {Dispatch[]} sent
 * @property {Dispatch} retry_parcel
 * @property {Dispatch} drop_parcel
 * @property {{all: Watch[], editable: boolean}} watches
 * @property {Watch} watch
 * @property {Watch} unwatch
 */

export {};
