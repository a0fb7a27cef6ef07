// The frame around the views, and the loops that keep them up to date.

import { unlockView } from "./device.js";
import { closeAll, redrawSheets } from "./dialogs.js";
import { byId, h, refresh, show } from "./dom.js";
import { filesView } from "./files.js";
import { historyView } from "./history.js";
import { icon } from "./icons.js";
import { announceArrivals, inboxView, unseenArrivals } from "./inbox.js";
import { jobsView } from "./jobs.js";
import { linksView } from "./links.js";
import { loginsView } from "./logins.js";
import { overviewView, verdict } from "./overview.js";
import { button, card, empty, messageOf, name } from "./parts.js";
import { loadPictures } from "./pictures.js";
import { queueView } from "./queue.js";
import { Refusal, SILENT, address, call, session } from "./server.js";
import { phraseView, setupView } from "./setup.js";
import { signInByLink, signInView, signOut } from "./signin.js";
import { spaceView } from "./space.js";
import { teamView } from "./team.js";
import { watchesView } from "./watches.js";
import { time } from "./words.js";

/** @typedef {import("./types.js").Status} Status */
/** @typedef {import("./dom.js").Children} Children */
/** @typedef {(status: Status, rest: string) => Promise<Children> | Children} View */

/**
 * A view with an icon is in the menu, and one without lies `under` another. `sealed` ones work
 * while the device is locked.
 * @type {{id: string, title: string, view: View, icon?: import("./icons.js").Icon, under?: string, sealed?: boolean}[]}
 */
const VIEWS = [
  { id: "", title: "Overview", icon: "shield", view: overviewView, sealed: true },
  { id: "files", title: "Files", icon: "folder", view: filesView },
  { id: "history", title: "History", under: "files", view: historyView },
  { id: "space", title: "Space", under: "files", view: spaceView },
  { id: "inbox", title: "Inbox", icon: "inbox", view: inboxView },
  { id: "watches", title: "Watches", icon: "watch", view: watchesView },
  { id: "team", title: "Team", icon: "team", view: teamView },
  { id: "logins", title: "Logins", under: "team", view: loginsView },
  { id: "queue", title: "Queue", icon: "queue", view: queueView, sealed: true },
  { id: "links", title: "Links", under: "queue", view: linksView, sealed: true },
  { id: "jobs", title: "Jobs", under: "queue", view: jobsView },
];
const PAUSE_MS = 1500;
/** How long the device may take over the simplest call before the page says that it is silent. */
const PATIENCE_MS = 4000;

const main = byId("main");
let shown = "";
/** @type {"unknown" | "out" | "in" | "silent"} */
let contact = "unknown";
/** Whether the server has said who is signed in. */
let isKnown = false;
/** Why the user is signed out, if they did not ask to be. */
let whyOut = "";
/** @type {Status | null} */
let status = null;

function route() {
  const [, id = "", rest = ""] = /^#\/(\w*)(.*)$/.exec(location.hash) ?? [];
  return { page: VIEWS.find((view) => view.id === id) ?? VIEWS[0], rest };
}

/** @returns {Promise<[title: string, content: Children]>} */
async function view() {
  const [{ page, rest }, phrase] = [route(), phraseView()];
  if (phrase) return ["Recovery phrase", phrase];
  if (contact === "out") return ["Sign in", signInView(whyOut)];
  if (!isKnown) throw new Error(SILENT);
  if (!session.set_up) return ["Set up", setupView()];
  if (session.login) return ["Files", await filesView(null, page.id === "files" ? decodeURIComponent(rest) : "")];
  status = await call("status").catch((error) => {
    status = null;
    throw error;
  });
  if (status.locked && !page.sealed) return [page.title, unlockView()];
  await announceArrivals(status, page.id === "inbox");
  return [page.title, await page.view(status, decodeURIComponent(rest))];
}

async function draw() {
  const hash = location.hash;
  const [title, content] = await view().catch((error) => {
    // What was shown may no longer be true, so it does not stay.
    const isRefusal = error instanceof Refusal && (status || session.login) || error instanceof URIError;
    const back = isRefusal && h("a", { class: "button", href: route().rest ? "#/files" : "#/" }, "Go back");
    const title = isRefusal ? "This cannot be shown" : "No contact with Packmule";
    return /** @type {const} */ ([title, card("", empty("warning", title, [messageOf(error), h("br"), "This page keeps trying."], back))]);
  });
  if (hash !== location.hash) return;
  drawHeader();
  const key = `${hash} ${title}`;
  show(main, h("div", { class: "view", "data-key": key }, content));
  document.title = `${title} · Packmule`;
  if (shown && shown !== key) {
    scrollTo(0, 0);
    if (!document.querySelector("dialog")) main.focus({ preventScroll: true });
  }
  shown = key;
  await redrawSheets(contact === "in" && (status || session.login) ? status : undefined);
  loadPictures();
}

function drawHeader() {
  const { login } = session;
  const isOwner = !login && session.set_up && contact !== "out" && !phraseView();
  const about = contact === "out" ? "" : login ? name(login.name) : status && name(status.device_name);
  document.body.classList.toggle("narrow-frame", !isOwner);
  show(byId("header"),
    h("div", "brand", h("img", { src: address("/mule.svg"), alt: "" }), h("div", "grow", h("div", "title", "Packmule"), h("div", "muted", about))),
    isOwner && menu(),
    contact !== "out" && login?.expires_ms ? h("span", "muted wide-only", `Works until ${time(login.expires_ms)}`) : null,
    contact !== "out" && button("Sign out", signOut, { icon: "leave", look: isOwner ? "plain leave" : "plain" }));
}

function menu() {
  const known = contact === "in" ? status : null;
  const [{ tone, brief, icon: symbol }, { page: current }] = [verdict(known), route()];
  const tallies = /** @type {Record<string, number>} */ ({ queue: known?.bundles.queued ?? 0, inbox: unseenArrivals() });
  const links = VIEWS.map((page) => page.icon && h("a", { href: `#/${page.id}`, "aria-current": page.id === (current.under ?? current.id) && "page" },
    icon(page.icon), h("span", "", page.title),
    tallies[page.id] > 0 && h("span", "tally", tallies[page.id] > 999 ? "999+" : String(tallies[page.id]))));
  return [
    h("a", { class: `badge verdict ${tone}`, href: "#/", "aria-live": "polite" }, icon(symbol), brief),
    h("nav", { "aria-label": "Views" }, links),
  ];
}

/** A view may wait long for its answer, so this alone decides whether the device is there. */
async function checkContact() {
  const before = JSON.stringify([contact, session]);
  const wasIn = contact === "in";
  try {
    Object.assign(session, await call("session", {}, AbortSignal.timeout(contact === "silent" ? 5 * PATIENCE_MS : PATIENCE_MS)));
    [contact, isKnown] = ["in", true];
  } catch (error) {
    const isOut = error instanceof Refusal && error.status === 401;
    if (isOut && contact !== "out") whyOut = /expired/.test(error.words) ? error.message : wasIn ? "You were signed out." : "";
    contact = isOut ? "out" : "silent";
  }
  if (before === JSON.stringify([contact, session])) return;
  if (contact === "out") closeAll();
  const isSilent = contact === "silent";
  document.body.classList.toggle("silent", isSilent);
  show(byId("silence"), isSilent && h("div", "toast failed", `${SILENT} What you see may be out of date.`));
  if (isSilent) {
    drawHeader();
    redrawSheets(undefined);
  }
  refresh();
}

/**
 * Does `work` again and again, and at once after any of `events`.
 * @param {() => Promise<void>} work
 * @param {string[]} events
 * @param {number} longest pause, in milliseconds
 */
async function repeat(work, events, longest) {
  /** @type {boolean} whether something changed while the last round was under way */
  let wanted;
  let wake = () => {};
  for (const event of [...events, "visibilitychange"]) {
    addEventListener(event, () => {
      wanted = true;
      wake();
    });
  }
  for (;;) {
    wanted = false;
    const started = performance.now();
    await work();
    if (wanted) continue;
    // A slow device is asked less often, and none is asked for a page that nobody sees.
    const pause = Math.max(PAUSE_MS, Math.min(3 * (performance.now() - started), longest));
    await new Promise((resolve) => {
      wake = () => resolve(null);
      if (!document.hidden) setTimeout(wake, pause);
    });
  }
}

document.querySelector(".skip")?.addEventListener("click", (event) => {
  event.preventDefault();
  main.focus();
});

if (await signInByLink()) {
  await checkContact();
  repeat(checkContact, ["session"], PAUSE_MS);
  repeat(draw, ["refresh", "hashchange"], 10_000);
}
