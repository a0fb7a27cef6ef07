// This device's own keys and place in the team: locking, unlocking, and joining again.

import { attempt, field, form, inlineForm, toast } from "./dialogs.js";
import { h } from "./dom.js";
import { button, card } from "./parts.js";
import { call } from "./server.js";
import { secretText } from "./setup.js";

export function unlockView() {
  const fields = [
    h("h2", "", "Unlock this device"),
    field("Passphrase", h("input", { name: "passphrase", type: "password", required: true, autocomplete: "off" }), "If you have forgotten it, your recovery phrase works too."),
  ];
  return card("", inlineForm("unlock", fields, "Unlock", (data) => call("unlock", { passphrase: data.get("passphrase") })));
}

export async function passphraseCard() {
  const isSet = await call("has_passphrase");
  const remove = () => form("Remove the passphrase?", h("p", "", "Whoever finds this device can then read your files."), "Remove it", () => call("set_passphrase"));
  return card("Passphrase of this device",
    h("p", "muted", isSet ? "After a restart or a lock, it opens no file until you unlock it. Logins wait too." : "With a passphrase, someone who finds this device switched off cannot read your files."),
    h("div", "actions",
      isSet && button("Lock now", () => attempt(() => call("lock")), { icon: "lock" }),
      button(isSet ? "Change the passphrase" : "Set a passphrase", setPassphrase),
      isSet && button("Remove", remove, { look: "plain", about: "the passphrase" })));
}

function setPassphrase() {
  const [first, second] = [0, 1].map(() => h("input", { type: "password", required: true, autocomplete: "new-password" }));
  form("Set a passphrase", [field("New passphrase", first), field("The same again", second)], "Save", async () => {
    if (first.value !== second.value) throw new Error("The two are not the same.");
    await call("set_passphrase", { passphrase: first.value });
    toast("The passphrase is set.");
  });
}

export function joinAgain() {
  form("Use a new invitation", secretText("Invitation", "token"), "Join", async (data) => {
    await call("setup", { way: "join", token: data.get("token") });
    toast("This device uses the invitation at its next contact with the team.");
  });
}
