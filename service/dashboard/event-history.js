// The newest events of one stream or of all, with older ones read on demand.

import { request, streamPath } from "./api.js";

// The first page is read again at every event, and a wide array's alarms are long.
const PAGE = { first: 20, older: 200 };
const MOST = 5000;

export class EventHistory {
  /** Newest first. */
  events = [];
  hasOlder = false;
  #lastChange = null;
  #path;
  #filters;
  #signal;

  /** `filters` are the route's: `types`, and perhaps `from`, `verdict` and the like. */
  constructor({ stream = null, signal, ...filters }) {
    this.#path = stream === null ? "alarms" : `${streamPath(stream)}/alarms`;
    [this.#filters, this.#signal] = [filters, signal];
  }

  /** Reads the newest page again, and keeps older events if they join up and nobody has changed any. */
  async refresh() {
    const page = await this.#read(null);
    const oldest = page.events.at(-1);
    const joint = this.events.findIndex(
      ({ id, time }) => id === oldest?.id && time === oldest.time,
    );
    const isCurrent = joint >= 0 && page.last_change === this.#lastChange;
    const older = page.next !== null && isCurrent ? this.events.slice(joint + 1) : [];
    this.#lastChange = page.last_change;
    const kept = older.slice(0, MOST);
    this.hasOlder = older.length ? this.hasOlder || kept.length < older.length : page.next !== null;
    this.events = [...page.events, ...kept];
  }

  async holdAtLeast(count) {
    while (this.hasOlder && this.events.length < count) await this.#readOlder();
  }

  /** The episodes that touch a range of samples, oldest first. An open one runs to `openUntil`. */
  async episodesIn(range, openUntil) {
    while (
      this.hasOlder &&
      this.events.length < MOST &&
      !this.#reaches(range[0], openUntil !== null)
    ) {
      await this.#readOlder();
    }
    return episodesOf(this.events.toReversed(), range, openUntil);
  }

  /** Whether the events go back to this sample, and to the alarm of any episode under way there. */
  #reaches(index, isOpen) {
    const oldest = this.events.findLast(({ type }) => type === "alarm" || type === "clear");
    const lacksAlarm = oldest ? oldest.type === "clear" && oldest.index >= index : isOpen;
    return this.events.at(-1).index <= index && !lacksAlarm;
  }

  async #readOlder() {
    const page = await this.#read(this.events.at(-1).id);
    this.events.push(...page.events);
    this.hasOlder = page.next !== null;
  }

  async #read(before) {
    const limit = before === null ? PAGE.first : PAGE.older;
    const query = { ...this.#filters, order: "newest", limit, before };
    const page = await request(this.#path, { query, signal: this.#signal });
    // For a wide array these are nearly all of an event, and lists do not show them.
    for (const event of page.events.filter(({ type }) => type === "alarm")) {
      Object.assign(event, { direction: null, channels: event.channels.slice(0, 3) });
    }
    return page;
  }
}

/** From events, oldest first. An alarm that is not held open has no length. */
export function episodesOf(events, [from, to], openUntil) {
  const ends = new Map(events.map((event) => [event.alarm, event.index]));
  const alarms = events.filter((event) => event.type === "alarm");
  const episodes = alarms.map((alarm) => ({
    id: alarm.id,
    onset: alarm.onset_index,
    start: alarm.index,
    stop: ends.get(alarm.id) ?? (alarm === alarms.at(-1) ? openUntil : null) ?? alarm.index,
    threshold: alarm.threshold,
  }));
  return episodes.filter((episode) => episode.stop >= from && episode.onset <= to);
}
