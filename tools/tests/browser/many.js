// 3,000 small files go up through the page, which prints how long that took, and are paged through.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { founder, write } from "./agents.js";
import { LAPTOP, User, tell } from "./user.js";

const FILES = 3000;
const ana = await founder("ana");
const user = await User.at(ana.web.link, LAPTOP);

async function uploadsAFolder() {
  for (let nth = 1; nth <= FILES; nth++) write(`readings/r${nth}.csv`, randomBytes(1000).toString("hex"));
  let requests = 0;
  user.page.on("request", (request) => (requests += Number(request.url().includes("/api/upload"))));
  await user.go("Files");
  const started = Date.now();
  await user.pick("Upload a folder", "readings");
  await user.see("Stored 3,000 items");
  console.log(`${FILES} files of 2 kB went up in ${(Date.now() - started) / 1000} s`);
  assert.ok(requests <= 10, `${requests} requests`);
  ana.run("get readings back");
  for (let nth = 1; nth <= FILES; nth++) assert.deepEqual(readFileSync(`back/r${nth}.csv`), readFileSync(`readings/r${nth}.csv`));
}

async function pagesThroughIt() {
  await user.link("readings").click();
  await user.press("Next");
  await user.see("101 to 200 of 3,000 items");
  assert.equal(await user.page.locator(".open").first().innerText(), "r101.csv");
  await user.press("Previous");
  await user.button("r100.csv").waitFor();
}

await tell(uploadsAFolder, pagesThroughIt);
