import { svg } from "./dom.js";

const RING = "M12 3a9 9 0 1 0 0 18 9 9 0 0 0 0-18z";
const SHIELD = "M12 3 5 5.6V11c0 4.6 2.9 8.2 7 10 4.1-1.8 7-5.4 7-10V5.6z";
const PAGE = "M7 3h7l5 5v12a1 1 0 0 1-1 1H7a1 1 0 0 1-1-1V4a1 1 0 0 1 1-1zM14 3v5h5";

const PATHS = {
  battery: "M4 8h13a1 1 0 0 1 1 1v6a1 1 0 0 1-1 1H4a1 1 0 0 1-1-1V9a1 1 0 0 1 1-1zM21 11v2M6 11v2",
  check: "M5 12.5 10 17l9-10",
  clock: `${RING}M12 7v5l3 2`,
  close: "M6 6l12 12M18 6 6 18",
  device: "M5 6a1 1 0 0 1 1-1h12a1 1 0 0 1 1 1v9H5zM3 19h18",
  download: "M12 4v11M7.5 11l4.5 4.5 4.5-4.5M5 20h14",
  file: PAGE,
  folder: "M3 7a2 2 0 0 1 2-2h4l2 2.5h8a2 2 0 0 1 2 2V17a2 2 0 0 1-2 2H5a2 2 0 0 1-2-2z",
  inbox: "M3 13l3-8h12l3 8v5a1 1 0 0 1-1 1H4a1 1 0 0 1-1-1zM3 13h5l1.5 2.5h5L16 13h5",
  info: `${RING}M12 11v5.5M12 7.7v.1`,
  leave: "M10 5H6v14h4M15 8l4 4-4 4M19 12H10",
  link: "M12 20v-8M12 10v.1M8.5 13.5a5 5 0 0 1 0-7M15.5 6.5a5 5 0 0 1 0 7M5.7 16.3a9 9 0 0 1 0-12.6M18.3 3.7a9 9 0 0 1 0 12.6",
  lock: "M6 11h12v9H6zM8.5 11V8a3.5 3.5 0 0 1 7 0v3",
  plus: "M12 5v14M5 12h14",
  queue: "M12 3 4 7v10l8 4 8-4V7zM4 7l8 4 8-4M12 11v10",
  safe: `${SHIELD}M9 11.8l2.2 2.2 3.8-4.2`,
  send: "M20 4 4 10.5l6.5 3L13.5 20zM10.5 13.5 20 4",
  shield: SHIELD,
  symlink: `${PAGE}M9.5 17v-1a2.5 2.5 0 0 1 2.5-2.5h3M13.5 11.5l2 2-2 2`,
  team: "M9 5a3.2 3.2 0 1 0 0 6.4A3.2 3.2 0 0 0 9 5zM3 19.5c.5-3.2 2.7-5 6-5s5.5 1.8 6 5M15.5 5.4a3.2 3.2 0 0 1 0 5.6M18 15c1.7.8 2.7 2.3 3 4.5",
  upload: "M12 16V5M7.5 9 12 4.5 16.5 9M5 20h14",
  warning: "M12 4 2.8 19.5h18.4zM12 10v4.5M12 17v.1",
  watch: "M2.5 12C5 7.5 8.2 5.5 12 5.5s7 2 9.5 6.5c-2.5 4.5-5.7 6.5-9.5 6.5S5 16.5 2.5 12zM12 9.3a2.7 2.7 0 1 0 0 5.4 2.7 2.7 0 0 0 0-5.4z",
};

/** @typedef {keyof typeof PATHS} Icon */

/** @param {Icon} name */
export function icon(name) {
  return svg("svg", { class: "icon", viewBox: "0 0 24 24", "aria-hidden": "true" }, svg("path", { d: PATHS[name] }));
}
