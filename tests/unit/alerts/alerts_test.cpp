// SPDX-License-Identifier: GPL-2.0-or-later
#include <gmock/gmock.h>

#include <fstream>
#include <random>

#include "alerts/autoextend.hpp"
#include "alerts/outbox.hpp"
#include "alerts/relay.hpp"
#include "base/error.hpp"
#include "pass/config.hpp"

namespace dedup::alerts {
namespace {

using namespace std::chrono_literals;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::Not;
namespace fs = std::filesystem;

Words news(const Look& look, Marks& known) {
  Words events;
  for (const Notice& notice : find_news(look, known)) events.push_back(notice.event);
  return events;
}

TEST(News, EachChangeIsNewsOnce) {
  Marks known;
  Look look{.name = "v"};
  EXPECT_THAT(news(look, known), IsEmpty());
  look.is_low = true;
  EXPECT_THAT(news(look, known), ElementsAre("low_space"));
  look.mode = "out_of_space";
  look.incidents = {{"failed_write", 1, 100, ""}, {"full", 1, 100, ""}};
  EXPECT_THAT(news(look, known), ElementsAre("failed_write", "full"));
  EXPECT_THAT(news(look, known), IsEmpty());
  look.mode = "rw";
  look.is_low = false;
  EXPECT_THAT(news(look, known), ElementsAre("recovered"));
  look.mode = "ro";
  EXPECT_THAT(news(look, known), ElementsAre("mode"));
}

TEST(News, WhatHappenedUnseenIsFollowedByThePresentState) {
  const Look look{.name = "v", .incidents = {{"full", 2, 100, ""}, {"damage", 1, 90, ""}}};
  Marks known;
  Marks told;
  for (const Notice& notice : find_news(look, known)) {
    for (const auto& [key, value] : notice.marks) told[key] = value;
  }
  EXPECT_THAT(news(look, told), IsEmpty());
  known.clear();
  EXPECT_THAT(news(look, known), ElementsAre("full", "damage", "recovered"));
}

TEST(News, AnOlderIncidentIsNoneButOneAfterClearingIs) {
  Marks known{{"damage", "5 100"}};
  EXPECT_THAT(news({.incidents = {{"damage", 4, 90, ""}}}, known), IsEmpty());
  EXPECT_THAT(news({.incidents = {{"damage", 1, 101, ""}}}, known), ElementsAre("damage"));
  EXPECT_THAT(news({}, known), IsEmpty());
  EXPECT_THAT(news({.incidents = {{"damage", 1, 101, ""}}}, known), ElementsAre("damage"));
  EXPECT_THAT(news({.mode = "ro", .started_read_only = true}, known), IsEmpty());
}

struct Post {
  // Sends what is due. Returns its events.
  Words send(bool succeeds = true) {
    Words events;
    while (const auto letter = outbox.take(now)) {
      events.push_back(letter->notice.event);
      outbox.finish(*letter, succeeds);
    }
    return events;
  }

  void see(const Look& look) {
    for (const Notice& notice : find_news(look, known)) outbox.add(notice);
  }

  Outbox outbox;
  Marks known;
  Time now;
};

TEST(Outbox, AFlappingVolumeSendsNoFloodAndHidesNothingNew) {
  Post post;
  size_t sent = 0;
  for (uint64_t second = 1; second <= 24 * 3600; ++second, post.now += 1s) {
    post.see({.mode = second % 2 != 0 ? "out_of_space" : "rw"});
    sent += post.send().size();
  }
  EXPECT_THAT(sent, testing::AllOf(testing::Ge(24U), testing::Le(2U * (24 + 6))));
  post.see({.incidents = {{"damage", 1, 1, ""}}});
  EXPECT_THAT(post.send(), testing::Contains("damage"));
}

TEST(Outbox, WhatFailsIsTriedAgainLater) {
  Post post;
  post.see({.is_low = true});
  EXPECT_THAT(post.send(false), ElementsAre("low_space"));
  post.now += Outbox::kFirstGap - 1s;
  EXPECT_THAT(post.send(), IsEmpty());
  post.now += 1s;
  EXPECT_THAT(post.send(), ElementsAre("low_space"));
  EXPECT_TRUE(post.outbox.is_at_rest(post.now + 2h));
}

TEST(Outbox, OneThatHangsKeepsTheNextWaitingOnlyBriefly) {
  Post post;
  post.see({.incidents = {{"failed_write", 1, 1, ""}, {"damage", 1, 1, ""}}});
  ASSERT_TRUE(post.outbox.take(post.now));
  EXPECT_THAT(post.send(), IsEmpty());
  post.now += Outbox::kOrderPatience;
  EXPECT_THAT(post.send(), ElementsAre("damage"));
}

TEST(Outbox, ThePresentStateHasTheLastWordWhateverFailsOrDawdles) {
  for (unsigned seed = 0; seed < 300; ++seed) {
    std::mt19937 random(seed);
    Post post;
    std::vector<Outbox::Letter> sending;
    std::string heard = "recovered";
    for (int step = 0; step < 400; ++step) {
      const bool is_stormy = step < 200;
      post.now += std::chrono::seconds(is_stormy ? random() % 20 : 600);
      if (is_stormy && random() % 3 == 0)
        post.see({.mode = random() % 3 == 0 ? "out_of_space" : "rw", .is_low = random() % 2 == 0});
      if (const auto letter = post.outbox.take(post.now)) sending.push_back(*letter);
      if (sending.empty() || random() % 2 == 0) continue;
      std::swap(sending[random() % sending.size()], sending.back());
      const bool succeeds = !is_stormy || random() % 2 == 0;
      if (succeeds) heard = sending.back().notice.event;
      post.outbox.finish(sending.back(), succeeds);
      sending.pop_back();
    }
    ASSERT_EQ(heard, post.known.at(kStateMark)) << "seed " << seed;
  }
}

std::pair<uint64_t, uint64_t> need(const dd_geometry& sizes, uint64_t data, uint64_t metadata,
                                   uint64_t percent, bool is_full = false) {
  dd_space_figures space{};
  space.data_used = data;
  space.metadata_used = metadata;
  space.data_total = space.metadata_total = 1000;
  const Need found = need_of(sizes, space, percent, is_full);
  return {found.data, found.metadata};
}

TEST(Need, IsAFifthAtTheThresholdAndMoreBeyondIt) {
  using testing::Pair;
  const dd_geometry single{1, 1, 0, 0};
  const dd_geometry split{1, 1, 1, 0};
  EXPECT_THAT(need(single, 799, 0, 80), Pair(0, 0));
  EXPECT_THAT(need(single, 800, 0, 80), Pair(20, 0));
  EXPECT_THAT(need(single, 1000, 0, 50), Pair(140, 0));
  EXPECT_THAT(need(single, 1000, 0, 0, true), Pair(0, 0));
  EXPECT_THAT(need(split, 100, 800, 80), Pair(0, 20));
  EXPECT_THAT(need(split, 999, 10, 100, true), Pair(20, 0));
  EXPECT_THAT(need(split, 10, 999, 100, true), Pair(0, 20));
  EXPECT_THAT(need({1, 1, 1, 1}, 999, 10, 80, true), Pair(0, 0));
}

TEST(NotifyKey, KeepsTheCaseAndTheWordsOfItsProgram) {
  for (const auto& [line, words] : std::vector<std::pair<std::string, Words>>{
           {"NOTIFY = /opt/Tell  Ops@example.com # why", {"/opt/Tell", "Ops@example.com"}},
           {R"(notify = "/opt/my tools/#1" '$x' "" a'"'b)", {"/opt/my tools/#1", "$x", "", "a\"b"}},
           {"notify=dedup-mail # it's here", {"dedup-mail"}},
           {"notify = 'dedup-mail root'", {"dedup-mail", "root"}},
           {R"(notify = "/opt/Tell 'a b'")", {"/opt/Tell", "a b"}},
           {R"(notify = "/opt/Tell" "a b")", {"/opt/Tell", "a b"}},
           {"notify = None", {}}}) {
    const pass::Config config = pass::parse_config(line, "f");
    EXPECT_EQ(config.notify, words) << line;
    EXPECT_EQ(pass::parse_config(pass::config_text(config), "f"), config) << line;
  }
  for (const std::string value :
       {"", "yes", "./tell", "root@example.com", "\"/opt/tell", "none at all", "echo $DEDUP_EVENT",
        "tell | mail", "'tell | mail'"}) {
    EXPECT_THROW(pass::parse_config("notify = " + value, "f"), Error) << value;
  }
}

class InFolder : public testing::Test {
 protected:
  InFolder() { fs::create_directories(folder / "autoextend"); }
  ~InFolder() override { fs::remove_all(folder); }

  std::string content(const char* name) const {
    std::stringstream text;
    text << std::ifstream(folder / name).rdbuf();
    return text.str();
  }

  const fs::path folder = fs::temp_directory_path() / ("alerts-test-" + std::to_string(getpid()));
};

TEST_F(InFolder, QuotesKeepThePathOfAProgramWhole) {
  const std::string path = folder / "tell me";
  std::ofstream(path) << '\n';
  EXPECT_THAT(pass::parse_config("notify = '" + path + "'", "f").notify, ElementsAre(path));
}

TEST_F(InFolder, AProgramThatFailsOrHangsGivesItsCause) {
  const auto cause = [](const Words& words) {
    const JobResult result = start_command({.words = words, .limit = 1s})->wait();
    return result.succeeded ? "none" : result.text;
  };
  EXPECT_EQ(cause({"true"}), "none");
  EXPECT_EQ(cause({"sh", "-c", "exit 3"}), "sh exited with status 3");
  EXPECT_EQ(cause({"sleep", "100"}), "sleep was killed after 1 s");
  EXPECT_THAT(cause({folder / "absent"}), HasSubstr("absent: No such file"));
}

TEST_F(InFolder, AnOrderIsAnsweredAndNothingElseIsTouched) {
  std::ofstream(folder / "precious") << "order" << '\0';
  fs::create_symlink(folder / "precious", folder / "autoextend/link");
  const auto job = relay_order(folder, {Order::kAutoextend, "no/such volume"});
  EXPECT_FALSE(job->poll());
  serve_orders(folder, Order::kAutoextend);
  const JobResult result = job->wait();
  EXPECT_FALSE(result.succeeded);
  EXPECT_THAT(result.text, HasSubstr("dedupctl"));
  EXPECT_TRUE(fs::is_empty(folder / "autoextend"));
  EXPECT_EQ(content("precious").size(), 6U);
  EXPECT_THAT(relay_order(folder, {Order::kNotify, "v"})->wait().text, HasSubstr("Cannot put"));
}

TEST_F(InFolder, NoTextOfAnEventBecomesAHeaderOrACommand) {
  std::ofstream(folder / "sendmail") << "#!/bin/sh\ncat >\"$0.got\"\n";
  fs::permissions(folder / "sendmail", fs::perms::owner_all);
  const auto mail = [&](const std::string& address) {
    return start_order(
               {Order::kNotify, "v\nBcc: x", "full", "$(echo ran) %s\\n", "0"},
               {"env", "PATH=" + folder.string() + ":/usr/bin:/bin", DEDUP_MAIL, "root", address})
        ->wait()
        .succeeded;
  };
  EXPECT_FALSE(mail("a\nBcc: x"));
  ASSERT_TRUE(mail("ops@example.com"));
  EXPECT_THAT(content("sendmail.got"),
              testing::AllOf(testing::StartsWith("To: root, ops@example.com\n"),
                             HasSubstr(": v?Bcc: x: full\n"), Not(HasSubstr("\nBcc")),
                             HasSubstr("\n\n$(echo ran) %s\\n\n")));
}

}  // namespace
}  // namespace dedup::alerts
