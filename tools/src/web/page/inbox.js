// What has been sent to the user, and what they have sent and shared.

import { recipientFields, recipientsOf } from "./access.js";
import { forPage } from "./advice.js";
import { attempt, choice, field, form, sheet, toast } from "./dialogs.js";
import { h } from "./dom.js";
import { PAGE, Pager, badge, button, card, empty, heading, name, row, rows } from "./parts.js";
import { address, call, transmit, treeEpoch } from "./server.js";
import { openTracking } from "./tracking.js";
import { enqueue } from "./uploads.js";
import { count, list, nameOf, plain, size, time, usesFiles } from "./words.js";

/** @typedef {import("./types.js").Delivery} Delivery */

/** @typedef {import("./types.js").Status} Status */

const pagers = { received: new Pager(), sent: new Pager() };
/** The parcels that had arrived when the page last looked, and how many the user has yet to see. */
const arrived = { epoch: "", ids: /** @type {Set<string> | null} */ (null), unseen: 0, dismiss() {} };

export function unseenArrivals() {
  return arrived.unseen;
}

/**
 * @param {Status} status
 * @param {boolean} isShown whether the user is looking at the inbox
 */
export async function announceArrivals(status, isShown) {
  if (isShown) arrived.unseen = 0;
  if (arrived.epoch === treeEpoch(status) || status.locked || !usesFiles(status.role)) return;
  const inbox = await call("inbox").catch(() => null);
  if (!inbox) return;
  const here = inbox.parcels.filter((parcel) => parcel.state === "delivered");
  const news = here.filter((parcel) => arrived.ids && !arrived.ids.has(parcel.id));
  Object.assign(arrived, { epoch: treeEpoch(status), ids: new Set(here.map((parcel) => parcel.id)), unseen: isShown ? 0 : arrived.unseen + news.length });
  if (news.length === 0) return;
  const what = news.length === 1 ? plain(news[0].name) : count(news.length, "parcel");
  arrived.dismiss();
  arrived.dismiss = toast(`${what} arrived from ${list([...new Set(news.map((parcel) => parcel.from_name))])}.`, { action: !isShown && ["Open", () => (location.hash = "#/inbox")] });
}

/**
 * @param {Record<string, string>} query
 * @param {string} about
 */
function downloadLink(query, about) {
  return h("a", { class: "button", href: address("/api/inbox", query), download: true, "aria-label": `Download ${plain(about)}` }, "Download");
}

/** @param {import("./types.js").Received} parcel */
function openFolder({ id, name: title }) {
  sheet(title, async () => {
    const { files, total } = await call("parcel_files", { id });
    return [
      h("p", "muted", count(total, "file"), total > files.length && `. The first ${files.length} are listed, and the download of the whole folder has them all.`),
      h("div", "actions", h("a", { class: "button primary", href: address("/api/inbox", { id }), download: true }, "Download all as ZIP")),
      rows(files.map(({ path, size: bytes }) => row({ icon: "file", title: name(path), detail: size(bytes), end: downloadLink({ id, path }, path) }))),
    ];
  });
}

/**
 * @param {string} id
 * @param {string} what
 */
function cancel(id, what) {
  const warning = h("p", "", "It is not sent any further, and its stored copy is deleted. Whoever has it already keeps it.");
  form(`Stop sending ${plain(what)}?`, warning, "Stop sending", () => call("drop_parcel", { id }), "danger");
}

/** @param {Status} status */
export async function inboxView(status) {
  if (!usesFiles(status.role)) return [heading("Inbox", ""), card("", empty("inbox", "This device gets no files", status.joined ? `A ${status.role} cannot send or open any.` : "It has not met its team yet."))];
  const [{ folder, parcels, files, folders }, sent] = await Promise.all([call("inbox"), call("sent", { skip: pagers.sent.skip })]);
  const sends = !status.retired;
  const arrivals = parcels.slice(pagers.received.skip, pagers.received.skip + PAGE).map((parcel) => row({
    key: parcel.id,
    icon: files.includes(parcel.id) ? "file" : folders.includes(parcel.id) ? "folder" : "inbox",
    title: parcel.name ? name(parcel.name) : "Sealed until its key arrives",
    detail: ["From ", name(parcel.from_name), ` · ${size(parcel.size)} · ${time(parcel.time_ms)}`, parcel.problem && h("p", "problem", forPage(parcel.problem))],
    end: files.includes(parcel.id) ? downloadLink({ id: parcel.id }, parcel.name)
      : folders.includes(parcel.id) ? button("Open", () => openFolder(parcel), { about: parcel.name })
        : parcel.state === "delivered" ? badge("quiet", "Moved away") : delivery(parcel.state),
  }));
  const departures = sent.map(({ id, kind, name: what, time_ms, state, to }) => {
    const missed = to.filter((user) => user.state !== "delivered").map((user) => user.name);
    const partly = missed.length > 0 && missed.length < to.length ? ` · not yet with ${list(missed)}` : "";
    const carriers = [...new Set(to.flatMap((user) => user.carriers))];
    const carried = carriers.length > 0 ? ` · carried by ${list(carriers)}` : "";
    const problems = to.filter((user) => user.problem).map((user) => h("p", "problem", user.known ? plain(user.problem ?? "") : "No known user has this GUID, so nothing is sent yet."));
    const canRetry = sends && kind === "parcel" && to.some((user) => user.state === "expired" && !user.problem);
    const retry = () => attempt(() => call("retry_parcel", { id }));
    return row({
      key: id,
      icon: kind === "share" ? "team" : "send",
      title: name(nameOf(what) || what),
      detail: [`${kind === "share" ? "Shared with" : "Sent to"} ${list(to.map((user) => user.name))} · ${time(time_ms)}${partly}${carried}`, ...problems],
      end: [
        problems.length === to.length ? badge("bad", "Not sent", "warning") : delivery(state),
        canRetry && button("Send again", retry, { look: "plain", about: what }),
        state === "queued" && button("Track", () => openTracking(kind === "share" ? what : id, nameOf(what)), { look: "plain", about: what }),
        sends && kind === "parcel" && state !== "delivered" && button("Cancel", () => cancel(id, what), { look: "plain", about: what }),
      ],
    });
  });
  return [
    heading("Inbox", "Copies that people send each other, and how far yours have come.",
      sends && button("Send a file", () => attempt(send), { icon: "send", look: "primary" })),
    card("Received", arrivals.length > 0 ? rows(arrivals, true) : empty("inbox", "Nothing has come yet", "Files that others send you arrive by themselves, also by way of a carrier."),
      pagers.received.buttons(arrivals.length),
      h("p", "muted", "They are saved on this device in ", h("code", "", plain(folder)), status.inbox_not_backed_up && ". They are not backed up, so move what you need into Files.")),
    card("Sent and shared", departures.length > 0 ? rows(departures, true) : empty("send", "Nothing has gone out yet", "Send a copy of a file from here, or share one under Files."),
      pagers.sent.buttons(departures.length)),
  ];
}

/** @param {Delivery} state */
function delivery(state) {
  if (state === "delivered") return badge("good", "Delivered", "check");
  return state === "queued" ? badge("warn", "On its way", "clock") : badge("bad", "Expired", "warning");
}

async function send() {
  const input = h("input", { type: "file", multiple: true, required: true });
  const fields = [field("Files", input), await recipientFields(), choice({ type: "checkbox", name: "urgent" }, "Urgent", "It goes ahead of all else that waits.")];
  form("Send a file", fields, "Send", async (data) => {
    const [to, priority] = [recipientsOf(data), data.has("urgent") ? "urgent" : "normal"];
    enqueue([...input.files ?? []].map((file) => ({ path: file.name, file })), {
      group: (items) => items.map((item) => [item]),
      async send([{ path, file }], progress, signal) {
        await transmit(address("/api/send", { parcel: JSON.stringify({ name: path, to, priority }) }), file ?? new Blob(), progress, signal);
        return [];
      },
      summary: (what) => `Queued ${what} for delivery.`,
    });
  });
}
