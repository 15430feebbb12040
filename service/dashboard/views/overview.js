// Every stream, with those that need someone first. The server ranks and filters them.

import { request } from "../api.js";
import { element, fill } from "../dom.js";
import { icon } from "../icons.js";
import { problemLine } from "../parts.js";
import { count } from "../wording.js";
import { connectorsCard } from "./connectors.js";
import { firstSampleCommand } from "./first-sample.js";
import { askForStream } from "./new-stream.js";
import { queueCard } from "./queue.js";
import { askForReport } from "./report.js";
import { streamTable } from "./stream-table.js";

const ROWS = 50;
const PAGE = 1000;
const FILTERS = [
  { label: "All", tone: "plain", shape: "live", conditions: [] },
  { label: "In alarm", tone: "alarm", shape: "alarm", conditions: ["alarm"] },
  { label: "Silent or damaged", tone: "warning", shape: "silent", conditions: ["silent", "damaged"] },
  { label: "Not fully watched", tone: "warning", shape: "warning", conditions: ["unwatched", "degraded"] },
  { label: "Inactive", tone: "plain", shape: "pause", conditions: ["inactive"] },
  { label: "Learning", tone: "learning", shape: "learning", conditions: ["learning"] },
  { label: "Monitoring", tone: "monitoring", shape: "monitoring", conditions: ["ok"] },
];

export function showOverview(page) {
  const problem = problemLine();
  const table = streamTable();
  const search = element("input", {
    type: "search",
    placeholder: "Search streams",
    "aria-label": "Search streams",
    "aria-keyshortcuts": "/",
    maxlength: 200,
    value: page.query.get("search"),
    oninput: narrowed,
  });
  const label = element("select", { "aria-label": "Filter by label", onchange: narrowed });
  const group = element("select", { "aria-label": "Group by label", onchange: narrowed });
  const tiles = FILTERS.map((each) =>
    element("button.tile", { type: "button", onclick: () => choose(each) }),
  );
  const tally = element("span.muted");
  const more = element("button", { type: "button", onclick: grow }, "Show more");
  const listing = element(
    "div",
    { hidden: true },
    element("div.tiles", { role: "group", "aria-label": "Filter by state" }, tiles),
    element("div.card.flush", table.node, element("footer", tally, more)),
  );
  const firstSteps = firstStepsCard(page.access);
  let filter = FILTERS.find(({ conditions }) => conditions[0] === page.query.get("state")) ?? FILTERS[0];
  let wanted = ROWS;

  /** `texts` are pairs of a value and its words. What is chosen stays on offer. */
  function offer(select, none, texts, chosen = select.value) {
    const all = new Map([["", none], ...(chosen ? [[chosen, chosen]] : []), ...texts]);
    const options = [...all].sort(([one], [other]) => one.localeCompare(other));
    fill(select, options.map(([value, text]) => element("option", { value }, text)));
    if (select.value !== chosen) select.value = chosen;
    select.hidden = all.size < 2;
  }

  function chosenFilters() {
    const all = { search: search.value.trim(), label: label.value, group: group.value, state: filter.conditions[0] };
    return Object.fromEntries(Object.entries(all).filter(([, value]) => value));
  }

  function narrowed(event) {
    const query = String(new URLSearchParams(chosenFilters()));
    const place = `#/${query && `?${query}`}`;
    // Back is not to go through a search letter by letter.
    if (place !== location.hash) history[event?.type === "input" ? "replaceState" : "pushState"](null, "", place);
    wanted = ROWS;
    soon();
  }

  function choose(chosen) {
    filter = chosen;
    narrowed();
  }

  function grow() {
    wanted += 2 * ROWS;
    soon();
  }

  function showTiles(counts) {
    FILTERS.forEach((each, place) => {
      const counted = place ? each.conditions : Object.keys(counts);
      const total = counted.reduce((sum, condition) => sum + (counts[condition] ?? 0), 0);
      tiles[place].ariaPressed = each === filter;
      tiles[place].className = `tile ${total ? each.tone : "plain"}`;
      fill(tiles[place], element("span", icon(each.shape), each.label), element("b", count(total)));
    });
  }

  async function refresh() {
    const asked = chosenFilters();
    const found = await readStreams({ ...asked, state: null, condition: filter.conditions }, wanted, page.signal);
    const names = Object.keys(found.labels);
    const pairs = names.flatMap((name) => found.labels[name].map((value) => [name, value]));
    offer(label, "All labels", pairs.map((pair) => [pair.join("="), pair.join(": ")]));
    offer(group, "No groups", names.map((name) => [name, `Group by ${name}`]));
    const isEmpty = !Object.keys(found.conditions).length && !asked.search && !asked.label;
    listing.hidden = search.hidden = isEmpty && !search.value;
    firstSteps.hidden = !listing.hidden;
    problem.show(null);
    showTiles(found.conditions);
    table.show(found.streams, asked.group);
    more.hidden = found.streams.length >= found.total;
    fill(tally, tallyOf(found.streams.length, found.total));
  }

  function focusSearch(event) {
    if (event.key !== "/" || event.target.matches("input") || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    search.focus();
  }

  page.setTitle("Streams");
  offer(label, "All labels", [], page.query.get("label") ?? "");
  offer(group, "No groups", [], page.query.get("group") ?? "");
  const adding = page.access.role === "admin" && [
    element("a.button", { href: "#/file" }, "Try a file"),
    element("button", { type: "button", onclick: () => askForStream(page.signal) }, "New stream"),
  ];
  const report = element("button", { type: "button", onclick: () => askForReport(label.value, page.signal) }, "Report");
  const heading = element("div.heading", element("h1", "Streams"), element("div.buttons", search, label, group, report, adding));
  page.root.append(heading, problem.node, queueCard(page), listing, connectorsCard(page, listing), firstSteps);
  document.addEventListener("keydown", focusSearch, { signal: page.signal });
  const soon = page.keepFresh(refresh, { every: 1000, onProblem: problem.show });
}

async function readStreams(filters, wanted, signal) {
  const streams = new Map();
  let page = { next: "" };
  while (page.next !== null && streams.size < wanted) {
    const limit = Math.min(wanted - streams.size, PAGE);
    const query = { ...filters, sort: "attention", after: page.next, limit };
    page = await request("streams", { query, signal });
    for (const stream of page.streams) streams.set(stream.id, stream);
  }
  return { ...page, streams: [...streams.values()] };
}

function tallyOf(shown, matching) {
  if (!matching) return "No stream matches";
  return `${shown < matching ? `${count(shown)} of ` : ""}${count(matching, "stream")}`;
}

function firstStepsCard(access) {
  return element(
    "div.card.first-steps",
    { hidden: true },
    element("h2", "No streams yet"),
    element("p", "A stream begins with its first sample. This sends one, with three channels:"),
    firstSampleCommand("my-array", 3, access),
    element(
      "p.muted",
      "It appears here at once, learns what is normal, and then starts to watch. To see an alarm " +
        "without any sensors, run ",
      element("code", "subspace-cusum demo"),
      ".",
    ),
  );
}
