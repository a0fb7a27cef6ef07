// Jobs: how far each has come, where its tasks ran, and what that saved.

import { form, sheet } from "./dialogs.js";
import { h } from "./dom.js";
import { queueTabs } from "./links.js";
import { badge, bar, button, card, empty, facts, heading, name, row, rows } from "./parts.js";
import { call } from "./server.js";
import { count, folderLink, plain, size, time } from "./words.js";

/** @typedef {import("./types.js").Job} Job */

/** @type {Record<string, [import("./parts.js").Tone, string] | undefined>} */
const STATES = {
  running: ["warn", "Running"],
  waiting: ["warn", "Waiting"],
  delivering: ["warn", "Results on their way"],
  done: ["good", "Done"],
  failed: ["bad", "Failed"],
  cancelled: ["quiet", "Cancelled"],
};

/** @param {string} state */
function stateOf(state) {
  const [tone, label] = STATES[state] ?? ["quiet", state];
  return badge(tone, label);
}

/** @param {Job} job */
function titleOf({ task, path }) {
  return plain(`${task} on ${path ?? "files that you cannot read"}`);
}

/** @param {Job} job */
function progress({ tasks, done, failed }) {
  return [
    bar([["good", done], ["bad", failed], ["track", tasks - done - failed]]),
    `${done.toLocaleString()} of ${count(tasks, "file")} done`, failed > 0 && `, ${failed.toLocaleString()} failed`,
  ];
}

export async function jobsView() {
  const [{ total, newest }, members] = await Promise.all([call("jobs"), call("members")]);
  const me = members.find((member) => member.me)?.name;
  const lines = newest.map((job) => {
    const title = titleOf(job);
    const cancel = () => form("Cancel this job?", h("p", "", "The results so far stay."), "Cancel the job", () => call("cancel_job", { id: job.id }), "danger");
    const isMineAndOpen = job.user_name === me && ["running", "delivering"].includes(job.state);
    return row({
      key: job.id,
      icon: "queue",
      title: name(title),
      detail: [...progress(job), ` · ${plain(job.user_name)}, ${time(job.time_ms)}`],
      end: [
        stateOf(job.state),
        button("Details", () => openJob(job.id, title), { look: "plain", about: title }),
        isMineAndOpen && button("Cancel", cancel, { look: "plain", about: title }),
      ],
    });
  });
  return [
    heading("Jobs", "A job works on files where they are, and brings back only the results."),
    queueTabs("Jobs"),
    card(newest.length < total ? `The newest ${newest.length}` : "", total > 0 ? rows(lines, true) : empty("queue", "There are no jobs", "")),
  ];
}

/**
 * @param {string} id
 * @param {string} title
 */
function openJob(id, title) {
  sheet(title, async () => {
    const job = await call("job", { id });
    const devices = job.devices.map((device) => row({
      key: device.name,
      icon: "device",
      tone: device.in_reach ? "good" : "quiet",
      title: name(device.name),
      detail: [`${device.done} done, ${device.failed} failed, ${device.waiting} to go`, device.low_battery && " · its battery is too low", !device.in_reach && " · out of reach"],
    }));
    const runs = job.runs.map((run) => row({
      key: run.path,
      icon: "file",
      title: name(run.path),
      detail: [`On ${plain(run.device_name)}`, run.error && h("p", "", plain(run.error))],
      end: stateOf(run.state),
    }));
    return [
      h("div", "fields tight", h("p", "", stateOf(job.state)), progress(job)),
      facts([["Inputs", size(job.bytes)], ["Results", size(job.result_bytes)], ["Saved against fetching the inputs", size(job.bytes_saved)]]),
      job.out && h("a", { class: "button", href: folderLink(job.out) }, "Open the results"),
      h("section", "", h("h3", "", "Devices"), rows(devices)),
      h("section", "", h("h3", "", runs.length < job.tasks ? `The first ${runs.length} files, with failures first` : "Files"), rows(runs)),
    ];
  }, "sheet ticks");
}
