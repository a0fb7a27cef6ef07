// The first start: founding a team, joining one, or coming back with a recovery phrase.

import { choice, field, inlineForm } from "./dialogs.js";
import { h, refresh } from "./dom.js";
import { call } from "./server.js";

const WAYS = {
  join: ["Join a team", "You have an invitation.", "Join"],
  found: ["Start a new team", "You become its admin, and invite the others.", "Start the team"],
  recover: ["Use my recovery phrase", "You are in a team already, and this device is new or replaces a lost one.", "Recover"],
};

/** @type {keyof typeof WAYS} */
let way = "join";
/** It is stored nowhere, so it stays on show until the user has written it down. */
let phrase = "";

addEventListener("beforeunload", (event) => phrase && event.preventDefault());

/** @param {string} label */
export function secretText(label, name = "phrase") {
  return field(label, h("textarea", { name, rows: 4, required: true, autocomplete: "off", autocapitalize: "none", spellcheck: "false" }));
}

export function setupView() {
  const ways = /** @type {(keyof typeof WAYS)[]} */ (Object.keys(WAYS)).map((id) => {
    const onchange = () => [way = id, refresh()];
    return choice({ type: "radio", name: "way", checked: id === way, onchange }, WAYS[id][0], WAYS[id][1]);
  });
  const short = { autocapitalize: "none", maxlength: 64 };
  const fields = [
    h("h1", "", "Set up this device"),
    h("fieldset", "", h("legend", "unseen", "What to do"), ways),
    h("div", { class: "fields", "data-key": way },
      way === "join" && secretText("Invitation", "token"),
      way === "recover" && secretText("Recovery phrase"),
      way !== "recover" && field("Your name", h("input", { name: "name", required: true, ...short }), "What the team calls you, such as ana."),
      field("Name of this device", h("input", { name: "device", ...short }), "Such as ana-laptop. You can leave it empty.")),
  ];
  return h("section", "card single", inlineForm("setup", fields, WAYS[way][2], async (data) => {
    const text = (/** @type {string} */ name) => String(data.get(name) ?? "").trim() || null;
    const created = await call("setup", { way, token: text("token"), phrase: text("phrase"), name: text("name"), device: text("device") });
    phrase = created.recovery_phrase ?? "";
    dispatchEvent(new Event("session"));
  }));
}

export function phraseView() {
  if (!phrase) return null;
  const fields = [
    h("h1", "", "Write down your recovery phrase"),
    h("p", "", "It brings your files back if this device is lost. It is shown only now. Keep it on paper, away from the device: whoever has it can act as you."),
    h("ol", { class: "phrase", "aria-label": "Recovery phrase" }, phrase.split(/\s+/).map((word) => h("li", "", word))),
    choice({ type: "checkbox", required: true }, "I have written it down"),
  ];
  return h("section", "card single", inlineForm("phrase", fields, "Go on", async () => (phrase = "")));
}
