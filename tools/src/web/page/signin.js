// Signing in, by the form or by a link, and signing out.

import { attempt, field, inlineForm, setProblem } from "./dialogs.js";
import { h } from "./dom.js";
import { messageOf } from "./parts.js";
import { address, ask } from "./server.js";

const LINK = /^#sign-in=([^:]*):(.*)$/;

/**
 * @param {string} user
 * @param {string} password
 */
function signIn(user, password) {
  return ask(address("/api/sign-in"), { method: "POST", body: JSON.stringify({ user, password }) });
}

/** Loading the page anew leaves nothing of one person's files for the next. */
export function signOut() {
  return attempt(async () => {
    await ask(address("/api/sign-out"), { method: "POST" });
    history.replaceState(null, "", address("/"));
    location.reload();
  });
}

/** Uses a password in the address, which should not stay on show. Says whether the page can start. */
export async function signInByLink() {
  const { username, password } = new URL(document.URL);
  if (password) {
    location.replace(`${address("/")}?#sign-in=${username}:${password}`);
    return false;
  }
  addEventListener("hashchange", () => LINK.test(location.hash) && location.reload());
  const [, user, secret] = LINK.exec(location.hash) ?? [];
  if (!user) return true;
  history.replaceState(null, "", address("/"));
  try {
    await signIn(decodeURIComponent(user), secret);
  } catch (error) {
    setProblem("sign-in", messageOf(error));
    // Otherwise a dead link would show the files of whoever was signed in before.
    await ask(address("/api/sign-out"), { method: "POST" }).catch(() => {});
  }
  return true;
}

/** @param {string} why the user was signed out */
export function signInView(why) {
  const fields = [
    h("h1", "", "Sign in"),
    why && h("p", "problem", why),
    field("Name", h("input", { name: "user", required: true, autocomplete: "username", autocapitalize: "none", spellcheck: "false" })),
    field("Password", h("input", { name: "password", type: "password", required: true, autocomplete: "current-password" })),
    h("p", "muted", "Use the name and password that you were given, or open your link again. The owner of this device signs in as “packmule”."),
  ];
  return h("section", "card single", inlineForm("sign-in", fields, "Sign in", async (data) => {
    await signIn(String(data.get("user")), String(data.get("password")));
    location.reload();
  }));
}
