// The newest events of one stream or of all, with older ones read on demand.

import { request, streamPath } from "./api.js";

const PAGE = 200;
const MOST = 5000;

export class EventHistory {
  /** Newest first. */
  events = [];
  hasOlder = false;
  #path;
  #types;
  #signal;

  constructor({ stream = null, types, signal }) {
    this.#path = stream === null ? "alarms" : `${streamPath(stream)}/alarms`;
    [this.#types, this.#signal] = [types, signal];
  }

  /** Reads the newest page again, and keeps older events if they join up with it. */
  async refresh() {
    const page = await this.#read(null);
    const oldest = page.events.at(-1);
    const joint = this.events.findIndex(({ id, time }) => id === oldest?.id && time === oldest.time);
    const older = page.next === null || joint < 0 ? [] : this.events.slice(joint + 1);
    const kept = older.slice(0, MOST);
    this.hasOlder = older.length ? this.hasOlder || kept.length < older.length : page.next !== null;
    this.events = [...page.events, ...kept];
  }

  async holdAtLeast(count) {
    while (this.hasOlder && this.events.length < count) await this.#readOlder();
  }

  /** The episodes that touch a range of samples, oldest first. An open one runs to `openUntil`. */
  async episodesIn([from, to], openUntil) {
    while (this.hasOlder && this.events.length < MOST && !this.#reaches(from)) {
      await this.#readOlder();
    }
    return episodesOf(this.events.toReversed(), openUntil).filter(
      (episode) => episode.stop >= from && episode.onset <= to,
    );
  }

  #reaches(index) {
    return this.events.some((event) => event.type === "alarm" && event.index <= index);
  }

  async #readOlder() {
    const page = await this.#read(this.events.at(-1).id);
    this.events.push(...page.events);
    this.hasOlder = page.next !== null;
  }

  async #read(before) {
    const query = { order: "newest", types: this.#types, limit: PAGE, before };
    const page = await request(this.#path, { query, signal: this.#signal });
    // For a wide array these are nearly all of an event, and lists do not show them.
    for (const event of page.events.filter(({ type }) => type === "alarm")) {
      Object.assign(event, { direction: null, channels: event.channels.slice(0, 3) });
    }
    return page;
  }
}

/** From events, oldest first. An alarm that is not held open has no length. */
export function episodesOf(events, openUntil) {
  const ends = new Map(events.map((event) => [event.alarm, event.index]));
  const alarms = events.filter((event) => event.type === "alarm");
  return alarms.map((alarm) => ({
    id: alarm.id,
    onset: alarm.onset_index,
    start: alarm.index,
    stop: ends.get(alarm.id) ?? (alarm === alarms.at(-1) ? openUntil : null) ?? alarm.index,
    threshold: alarm.threshold,
  }));
}
