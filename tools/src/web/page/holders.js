// The picture of which device holds which fragment: a row for each device, a column for each pack.

import { h } from "./dom.js";
import { name } from "./parts.js";
import { count } from "./words.js";

/**
 * @param {import("./types.js").Stat} stat
 * @param {import("./types.js").Status} status
 */
export function holders({ k, n, packs, layouts, fragments }, status) {
  const lines = fragments.map(({ device, name: deviceName, in_reach }) => {
    const where = device === status.device ? "this device" : in_reach ? "in reach" : "away";
    const cells = layouts.map((layout) => h("td", "", layout.fragments.map((fragment, index) => fragment.device === device && chip(index, fragment.signed))));
    return h("tr", { "data-key": device },
      h("th", { scope: "row" }, h("span", `dot ${in_reach ? "good" : "away"}`), name(deviceName), h("span", "muted", where)), cells);
  });
  const head = packs > 1 && h("thead", "", h("tr", "", h("th", "", "Pack"), layouts.map((_, nth) => h("th", { scope: "col" }, String.fromCharCode(65 + nth)))));
  const parts = packs > 1 ? `It lies in ${count(packs, "pack")}${packs > layouts.length ? `; the weakest ${layouts.length} are shown` : ""}. ` : "";
  const code = n === 1 ? "There is one fragment so far." : k === 1 ? `Each of the ${n} fragments is a whole sealed copy.` : `Any ${k} of ${packs > 1 ? "a pack's" : "its"} ${n} fragments rebuild it.`;
  return [
    h("p", "muted", parts + code),
    h("div", { class: "scroll", tabindex: layouts.length > 4 && 0 }, h("table", "holders", head, h("tbody", "", lines))),
    h("p", { class: "key muted", "aria-hidden": "true" }, h("span", "chip signed"), "signed for", h("span", "chip"), "not there yet"),
  ];
}

/**
 * @param {number} index
 * @param {boolean} signed
 */
function chip(index, signed) {
  const title = `Fragment ${index + 1}, ${signed ? "signed for" : "not there yet"}`;
  return h("span", { class: signed ? "chip signed" : "chip", role: "img", title, "aria-label": title }, String(index + 1));
}
