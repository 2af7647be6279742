// Runs the proxy tests of http-cache-tests against a URL, and prints which pass with their
// prerequisites: node cache-tests.js URL
import fetch from "node-fetch";
import { getResults, runTests } from "http-cache-tests/client/runner.mjs";
import suites from "http-cache-tests/tests/index.mjs";

await runTests(suites, fetch, false, process.argv[2], 200);
const results = getResults();
const tests = new Map(suites.flatMap((suite) => suite.tests).map((test) => [test.id, test]));
const failure = (id) => {
  const unmet = (tests.get(id).depends_on ?? []).find(failure);
  return unmet ? `needs ${unmet}` : results[id] !== true && String(results[id]);
};

const report = { required: { passed: 0, failed: {} }, optimal: { passed: 0, failed: {} } };
for (const { id, kind = "required", browser_only } of tests.values()) {
  if (browser_only || kind === "check") continue;
  if (failure(id)) report[kind].failed[id] = failure(id);
  else report[kind].passed++;
}
console.log(JSON.stringify(report));
