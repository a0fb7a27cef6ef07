// What has been sent to the user, and what they have sent and shared.

import { recipientFields, recipientsOf } from "./access.js";
import { attempt, choice, field, form } from "./dialogs.js";
import { h } from "./dom.js";
import { badge, button, card, empty, heading, name, row, rows } from "./parts.js";
import { call, transmit } from "./server.js";
import { enqueue } from "./transfers.js";
import { count, list, nameOf, plain, size, time } from "./words.js";

/** @typedef {import("./types.js").Delivery} Delivery */

/** @param {import("./types.js").Status} status */
export async function inboxView(status) {
  const [{ folder, parcels, files }, sent] = await Promise.all([call("inbox"), call("sent")]);
  const sends = status.role === "admin" || status.role === "member";
  const arrivals = parcels.map((parcel) => row({
    key: parcel.id,
    icon: files.includes(parcel.id) ? "file" : "inbox",
    title: parcel.name ? name(parcel.name) : "Sealed until its key arrives",
    detail: ["From ", name(parcel.from_name), ` · ${size(parcel.size)} · ${time(parcel.time_ms)}`, parcel.problem && h("p", "problem", plain(parcel.problem))],
    end: files.includes(parcel.id)
      ? h("a", { class: "button", href: `${location.origin}/api/inbox?id=${parcel.id}`, download: true, "aria-label": `Download ${plain(parcel.name)}` }, "Download")
      : delivery(parcel.state),
  }));
  const departures = sent.map(({ id, kind, name: what, time_ms, state, to }) => {
    const missed = to.filter((user) => user.state !== "delivered").map((user) => user.name);
    const partly = missed.length > 0 && missed.length < to.length ? ` · not yet with ${list(missed)}` : "";
    const carriers = [...new Set(to.flatMap((user) => user.carriers))];
    const carried = carriers.length > 0 ? ` · carried by ${list(carriers)}` : "";
    const problems = to.filter((user) => user.problem).map((user) => h("p", "problem", user.known ? plain(user.problem ?? "") : "No known user has this GUID, so nothing is sent yet."));
    const canRetry = kind === "parcel" && to.some((user) => user.state === "expired" && !user.problem);
    const retry = () => attempt(() => call("retry_parcel", { id }));
    return row({
      key: id,
      icon: kind === "share" ? "team" : "send",
      title: name(nameOf(what) || what),
      detail: [`${kind === "share" ? "Shared with" : "Sent to"} ${list(to.map((user) => user.name))} · ${time(time_ms)}${partly}${carried}`, ...problems],
      end: [canRetry && button("Send again", retry, { look: "plain", about: what }), problems.length === to.length ? badge("bad", "Not sent", "warning") : delivery(state)],
    });
  });
  return [
    heading("Inbox", "Copies that people send each other, and how far yours have come.",
      sends && button("Send a file", () => attempt(send), { icon: "send", look: "primary" })),
    card("Received", arrivals.length > 0 ? rows(arrivals) : empty("inbox", "Nothing has come yet", "Files that others send you arrive by themselves, also by way of a carrier."),
      h("p", "muted", "They are saved on this device in ", h("code", "", plain(folder)), status.inbox_not_backed_up && ". They are not backed up, so move what you need into Files.")),
    card("Sent and shared", departures.length > 0 ? rows(departures) : empty("send", "Nothing has gone out yet", "Send a copy of a file from here, or share one under Files.")),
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
    const jobs = [...input.files ?? []].map((file) => {
      const query = new URLSearchParams({ parcel: JSON.stringify({ name: file.name, to, priority }) });
      /** @type {import("./transfers.js").Work} */
      const work = (progress, signal) => transmit("POST", `/api/send?${query}`, file, progress, signal);
      return { name: file.name, size: file.size, work };
    });
    enqueue(jobs, (done) => `Queued ${count(done.length, "file")} for delivery.`);
  });
}
