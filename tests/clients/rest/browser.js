// Does in headless Chromium what a person would, and prints what they would see at the end.
import { argv, env, stdout } from "node:process";
import { URL } from "node:url";
import { chromium } from "playwright-core";

const tasks = {
  async "sign-in"(page, link, user) {
    await page.goto(link);
    await page.fill("[name=login]", user);
    await page.fill("[name=password]", "anything");
    await page.click("button[type=submit]");
    await page.getByRole("button", { name: "Continue" }).click();
    await page.waitForURL(/desktop-callback/);
    return page.innerText("body");
  },

  async explore(page, site, user, password, screenshot) {
    await page.goto(`${site}/api`);
    await page.getByText("Swagger API Explorer").click();
    await page.fill("[name=user]", user);
    await page.fill("[name=password]", password);
    await page.getByRole("button", { name: "Log in" }).click();
    await page.click('[data-tag="Sale"]');
    const operation = page.locator('.opblock-get:has([data-path="/api/v1/Sale/{id}"])');
    await operation.locator(".opblock-summary-control").click();
    await operation.getByPlaceholder("id").fill("1");
    await operation.getByRole("button", { name: "Execute" }).click();
    const reply = await operation.locator(".live-responses-table .highlight-code pre").innerText();
    await operation.screenshot({ path: screenshot });
    return reply;
  },
};

const [task, ...rest] = argv.slice(2);
const browser = await chromium.launch({ executablePath: env.CHROMIUM ?? "/usr/bin/chromium" });
try {
  const page = await browser.newPage();
  page.setDefaultTimeout(90_000);
  const isElsewhere = (url) => !["127.0.0.1", "[::1]"].includes(new URL(url).hostname);
  await page.route(isElsewhere, (route) => route.abort());
  stdout.write(await tasks[task](page, ...rest));
} finally {
  await browser.close();
}
