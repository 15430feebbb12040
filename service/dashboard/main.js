// Finds out what the visitor may do, then shows the page that the address names.

import { request, trouble } from "./api.js";
import { feed } from "./feed.js";
import { setUpHeader, showAccess, showConnection, showPage } from "./header.js";
import { currentPlace } from "./links.js";
import { missingPage } from "./parts.js";
import { pause, poll } from "./polling.js";
import { changes, onSignOut, preference } from "./preferences.js";
import { showAlarm } from "./views/alarm.js";
import { showAudit } from "./views/audit.js";
import { showEvents } from "./views/events.js";
import { showFile, takeDroppedFiles } from "./views/file.js";
import { showOverview } from "./views/overview.js";
import { showQueue } from "./views/queue.js";
import { signIn } from "./views/sign-in.js";
import { showSilences } from "./views/silences.js";
import { showStream } from "./views/stream.js";
import { watchServer } from "./watch.js";

const VIEWS = new Map([
  ["", showOverview],
  ["queue", showQueue],
  ["events", showEvents],
  ["audit", showAudit],
  ["streams", showStream],
  ["alarms", showAlarm],
  ["silences", showSilences],
  ["file", showFile],
]);
const root = document.getElementById("view");
let visit = new AbortController();

async function start() {
  visit.abort();
  visit = new AbortController();
  const { signal } = visit;
  root.replaceChildren();
  showAccess(null);
  let access = await askForAccess(signal);
  if (signal.aborted) return;
  if (!access.role || access.role === "ingest") {
    showAccess(null);
    showPage(null, "Sign in");
    access = await signIn(root, { refused: preference("token") !== null });
  }
  showAccess(access);
  trouble.addEventListener("unauthorized", start, { signal });
  // A server that has restarted may give the same token another role.
  const recheck = async () => (await request("access", { signal })).role === access.role || start();
  feed.addEventListener("resumed", () => recheck().catch(() => {}), { signal });
  watchServer(signal);
  takeDroppedFiles(signal);
  followAddress(access, signal);
}

async function askForAccess(signal) {
  while (!signal.aborted) {
    try {
      return await request("access", { signal });
    } catch (error) {
      if (!signal.aborted) showConnection({ cause: error.message });
      await pause(1000, signal);
    }
  }
  return null;
}

function followAddress(access, visitSignal) {
  let shown = new AbortController();

  function show(navigation) {
    shown.abort();
    shown = new AbortController();
    const place = currentPlace();
    const view = VIEWS.get(place.page) ?? showNothing;
    root.replaceChildren();
    view(pageFor(place, access, shown.signal));
    if (!navigation) return;
    scrollTo(0, 0);
    root.focus({ preventScroll: true });
  }

  visitSignal.addEventListener("abort", () => shown.abort());
  window.addEventListener("hashchange", show, { signal: visitSignal });
  show();
}

/** What a view is given. `signal` aborts when the visitor leaves it. */
function pageFor(place, access, signal) {
  return {
    ...place,
    root,
    access,
    signal,
    setTitle: (title) => showPage(place.page, title),
    /** Polls, and also refreshes at once on news. Returns a function that asks for a refresh. */
    keepFresh(refresh, { every, onProblem, concerns = () => true }) {
      const soon = poll(refresh, { every, signal, onProblem });
      feed.addEventListener("event", ({ detail }) => concerns(detail) && soon(), { signal });
      feed.addEventListener("resumed", soon, { signal });
      feed.addEventListener("changed", soon, { signal });
      changes.addEventListener("change", soon, { signal });
      return soon;
    },
  };
}

function showNothing(page) {
  page.setTitle("No such page");
  root.append(missingPage("No such page", "The dashboard has nothing at this address."));
}

/** The second click would undo the first, or land on whatever has moved into its place. */
function ignoreDoubleClick(event) {
  if (event.detail < 2 || !event.target.closest("button, a") || event.target.closest("[data-repeats]")) return;
  event.preventDefault();
  event.stopPropagation();
}

document.addEventListener("click", ignoreDoubleClick, { capture: true });
setUpHeader(onSignOut(start));
start();
