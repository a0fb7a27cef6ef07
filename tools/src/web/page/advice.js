// The agent words its advice for the command line. Here it is reworded for the page.

import { plain } from "./words.js";

/** @type {[RegExp, string][]} */
const ON_THE_PAGE = [
  [/run `packmule members confirm \w+`/, "confirm that under Team"],
  [/Run `packmule devices retire \w+`/, "Retire it again under Team,"],
  [/run `packmule unlock`/, "unlock it on the Overview"],
  [/run `packmule join TOKEN` here/g, "enter it on the Overview"],
  [/run `packmule recover` with (another|an empty) home folder/g, "set up a new device with your recovery phrase"],
  [/`packmule undelete[^`]*` brings it back/, "you can restore it with “Show deleted”"],
  [/`packmule sent retry \w+`/, "you to send it again"],
  [/run `packmule watch add [^`]*`, with `--acl OWNER` to keep it to yourself/, "press “Go on”"],
  [/`packmule watch add( \/[^`]*)?`/, "“Go on”"],
  [/give it another PATH with `[^`]*`/, "choose another place for it"],
  [/`packmule watch remove` it first/, "stop that watch first"],
  [/with `packmule (mv|rm)`/, "under Files"],
  [/`packmule rm( -r)?`/, "delete"],
  [/see `packmule link`/, "see Links"],
  [/--force replaces it/, "choose another name"],
  [/, raise --quota,| or raise --quota/, ""],
  [/get it again later or with a longer --wait/, "try again later"],
  [/start it with --peer, or near another device/, "bring it near another device"],
  [/no agent is running in .*/, "Packmule is starting or has stopped on this device"],
];
const NAMES_A_COMMAND = /`packmule |`[a-z]+ --|(^|\s)--[a-z]{2}/;

/**
 * A message of the agent as a sentence for the page. Advice that has no match here is left out.
 * @param {string} words
 */
export function forPage(words) {
  const reworded = ON_THE_PAGE.reduce((text, [command, instead]) => text.replace(command, instead), words);
  const clauses = reworded.split(/(?=[;.] )/).filter((clause, nth) => nth === 0 || !NAMES_A_COMMAND.test(clause));
  const text = plain(clauses.join(""));
  return text.charAt(0).toUpperCase() + text.slice(1) + (/[.!?]$/.test(text) ? "" : ".");
}
