// The bar at the top, and the tab's title and icon, which show an alarm from any page.

import { element, fill } from "./dom.js";
import { icon } from "./icons.js";
import { changes, preference, setPreference, showsUtc, switchTheme, theme } from "./preferences.js";
import { count, timeOfDay } from "./wording.js";

const byId = (id) => document.getElementById(id);
const ROLES = { read: "Read-only", operator: "Operator" };
const tab = { page: "", alarms: 0, lost: false };

export function setUpHeader(onSignOut) {
  byId("skip").addEventListener("click", () => byId("view").focus());
  byId("theme").addEventListener("click", switchTheme);
  byId("zone").addEventListener("click", () => setPreference("zone", showsUtc() ? null : "utc"));
  byId("sign-out").addEventListener("click", onSignOut);
  changes.addEventListener("change", showPreferences);
  showPreferences();
}

function showPreferences() {
  const other = theme() === "dark" ? "light" : "dark";
  document.documentElement.dataset.theme = theme();
  byId("theme").ariaLabel = byId("theme").title = `Switch to the ${other} theme`;
  fill(byId("theme"), icon(other));
  byId("zone").title = `Show times in ${showsUtc() ? "local time" : "UTC"}`;
  fill(byId("zone"), showsUtc() ? "UTC" : "Local time");
}

/** null while nobody is signed in. */
export function showAccess(access) {
  const who = [access?.user, ROLES[access?.role]].filter(Boolean);
  byId("role").hidden = !who.length;
  fill(byId("role"), element("bdi", who.join(", ")));
  // Whoever a proxy has signed in signs out there.
  byId("sign-out").hidden = !access?.token_required || preference("token") === null;
  if (access) return;
  showAlarmCount(0);
  showQueueCount(0);
  showConnection(null);
  fill(byId("connection"));
}

export function showPage(page, title) {
  for (const link of document.querySelectorAll(".top nav a")) {
    link.ariaCurrent = link.getAttribute("href") === `#/${page}` ? "page" : null;
  }
  tab.page = title;
  showInTab();
}

export function showQueueCount(waiting) {
  byId("queue-count").hidden = !waiting;
  fill(byId("queue-count"), count(waiting));
}

export function showAlarmCount(alarms) {
  byId("alarm-count").hidden = !alarms;
  fill(byId("alarm-count"), icon("alarm"), `${count(alarms)} in alarm`);
  if (Boolean(alarms) !== Boolean(tab.alarms)) {
    byId("icon").href = `dashboard/${alarms ? "icon-alarm" : "icon"}.svg`;
  }
  tab.alarms = alarms;
  showInTab();
}

/** `loss` is null while the server answers, or else `{cause, since}`. */
export function showConnection(loss) {
  tab.lost = Boolean(loss);
  document.body.classList.toggle("lost", tab.lost);
  fill(byId("connection"), icon(loss ? "silent" : "live"), loss ? "Disconnected" : "Connected");
  const asOf = loss?.since ? ` This page is as of ${timeOfDay(loss.since)}.` : "";
  const words = loss && element("span", element("b", "Connection lost"), `: ${loss.cause}.${asOf}`);
  words?.append(" Trying again…");
  fill(byId("lost"), loss && [icon("silent"), words]);
  showInTab();
}

function showInTab() {
  const news = tab.lost ? "Disconnected" : tab.alarms && `⚠ ${count(tab.alarms)} in alarm`;
  document.title = [news, tab.page, "subspace-cusum"].filter(Boolean).join(" · ");
}
