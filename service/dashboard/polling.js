// Repeats a refresh, never two at once, and less often the longer one takes.

import { Problem, Unreachable } from "./api.js";

const SHORTEST_REST = 100;
const LONGEST_COST = 2000;

/**
 * Runs `work` now and about every `every` ms until `signal` aborts. Returns a function that asks
 * for a run soon; any number of such calls costs one run. A hidden tab rests unless `whileHidden`.
 */
export function poll(work, { every, signal, onProblem = () => {}, whileHidden = false }) {
  let timer;
  let running = false;
  let wanted = false;
  let restUntil = 0;

  async function run() {
    if (signal.aborted || (document.hidden && !whileHidden)) return;
    [running, wanted] = [true, false];
    const started = performance.now();
    try {
      await work();
    } catch (error) {
      if (signal.aborted) return;
      if (error instanceof Problem) onProblem(error);
      else if (!(error instanceof Unreachable)) reportError(error);
    }
    const cost = Math.min(performance.now() - started, LONGEST_COST);
    running = false;
    restUntil = performance.now() + Math.max(cost, SHORTEST_REST);
    timer = setTimeout(run, wanted ? restUntil - performance.now() : Math.max(every, 3 * cost));
  }

  function soon() {
    wanted = true;
    if (running) return;
    clearTimeout(timer);
    timer = setTimeout(run, restUntil - performance.now());
  }

  document.addEventListener("visibilitychange", soon, { signal });
  soon();
  return soon;
}

/** Resolves after the time, or at once when the signal aborts. */
export function pause(milliseconds, signal) {
  return new Promise((resolve) => {
    const timer = setTimeout(done, signal.aborted ? 0 : milliseconds);
    signal.addEventListener("abort", done);
    function done() {
      clearTimeout(timer);
      signal.removeEventListener("abort", done);
      resolve();
    }
  });
}
