// How to send a stream its first sample.

import { address, streamPath } from "../api.js";
import { element } from "../dom.js";

const MOST_SPELLED = 64;

export function firstSampleCommand(name, width, access) {
  const header = access.token_required ? ` -H "Authorization: Bearer $SUBSPACE_CUSUM_TOKEN"` : "";
  const values = Array.from({ length: width }, (_, place) => place + 1).join(", ");
  const body = width > MOST_SPELLED ? "--data-binary @samples.csv" : `-d '[${values}]'`;
  // An address may hold brackets, stars and quotes, which a shell would act on.
  const url = String(address(streamPath(name))).replace(/[!'()*]/g, (each) => `%${each.charCodeAt(0).toString(16)}`);
  return element("pre", { tabindex: 0 }, element("code", `curl${header} ${body} ${url}`));
}
