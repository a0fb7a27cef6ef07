// The frame around the views, and the loop that keeps them up to date.

import { redrawDetails } from "./details.js";
import { byId, h, show } from "./dom.js";
import { filesView } from "./files.js";
import { icon } from "./icons.js";
import { inboxView } from "./inbox.js";
import { overviewView, verdict } from "./overview.js";
import { card, empty, messageOf, name } from "./parts.js";
import { queueView } from "./queue.js";
import { call } from "./server.js";
import { teamView } from "./team.js";
import { watchesView } from "./watches.js";

/** @typedef {import("./types.js").Status} Status */
/** @typedef {(status: Status, rest: string) => Promise<import("./dom.js").Children>} View */

/** @type {{id: string, title: string, icon: import("./icons.js").Icon, view: View}[]} */
const VIEWS = [
  { id: "", title: "Overview", icon: "shield", view: overviewView },
  { id: "files", title: "Files", icon: "folder", view: filesView },
  { id: "inbox", title: "Inbox", icon: "inbox", view: inboxView },
  { id: "watches", title: "Watches", icon: "watch", view: watchesView },
  { id: "team", title: "Team", icon: "team", view: teamView },
  { id: "queue", title: "Queue", icon: "queue", view: queueView },
];
const PAUSE_MS = 1500;

const main = byId("main");
let shown = location.hash;

async function draw() {
  const hash = location.hash;
  const [, id = "", rest = ""] = /^#\/(\w*)(.*)$/.exec(hash) ?? [];
  const page = VIEWS.find((view) => view.id === id) ?? VIEWS[0];
  let status, content;
  try {
    status = await call("status");
    content = await page.view(status, decodeURIComponent(rest));
    await redrawDetails(status);
  } catch (error) {
    // What was shown may no longer be true, so it does not stay.
    const back = status && h("a", { class: "button", href: `#/${rest ? page.id : ""}` }, "Go back");
    const title = status ? "This cannot be shown" : "No contact with Packmule";
    content = card("", empty("warning", title, [messageOf(error), h("br"), "This page keeps trying."], back));
  }
  if (hash !== location.hash) return;
  show(byId("header"), header(page.id, status));
  show(main, h("div", { class: "view", "data-key": hash }, content));
  document.title = `${page.title} · Packmule`;
  if (hash !== shown) {
    shown = hash;
    scrollTo(0, 0);
    main.focus({ preventScroll: true });
  }
}

/**
 * @param {string} current
 * @param {Status | undefined} status
 */
function header(current, status) {
  const { tone, brief, icon: symbol } = verdict(status);
  const queued = status?.bundles.queued ?? 0;
  const links = VIEWS.map((page) => h("a", { href: `#/${page.id}`, "aria-current": page.id === current && "page" },
    icon(page.icon), h("span", "", page.title),
    page.id === "queue" && queued > 0 && h("span", "tally", queued > 999 ? "999+" : String(queued))));
  return [
    h("div", "brand", h("img", { src: `${location.origin}/mule.svg`, alt: "" }),
      h("div", "grow", h("div", "title", "Packmule"), h("div", "muted", status && name(status.device_name)))),
    h("a", { class: `badge verdict ${tone}`, href: "#/", "aria-live": "polite" }, icon(symbol), brief),
    h("nav", { "aria-label": "Views" }, links),
  ];
}

async function keepDrawing() {
  /** @type {boolean} whether something changed while the last drawing was under way */
  let wanted;
  let wake = () => {};
  for (const event of ["refresh", "hashchange", "visibilitychange"]) {
    addEventListener(event, () => {
      wanted = true;
      wake();
    });
  }
  for (;;) {
    wanted = false;
    const started = performance.now();
    await draw();
    if (wanted) continue;
    // A slow device is asked less often, and none is asked for a page that nobody sees.
    const pause = Math.max(PAUSE_MS, Math.min(3 * (performance.now() - started), 10_000));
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

// A link that signs in has the password in it, which should not stay on show.
if (new URL(document.URL).password) location.replace(`${location.origin}/?${location.hash}`);
else keepDrawing();
