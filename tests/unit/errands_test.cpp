// SPDX-License-Identifier: GPL-2.0-or-later
#include "sys/errands.hpp"

#include <fcntl.h>
#include <gmock/gmock.h>

#include <filesystem>
#include <fstream>

#include "base/descriptor.hpp"
#include "base/error.hpp"

namespace dedup {
namespace {

using namespace std::chrono_literals;
using namespace std::string_literals;

class ErrandsTest : public testing::Test {
 protected:
  ErrandsTest() { std::ofstream(file).flush(); }
  ~ErrandsTest() override { std::filesystem::remove(file); }

  const std::string file = testing::TempDir() + "errands-test-" + std::to_string(getpid());
};

TEST_F(ErrandsTest, BringBackAnyBytesAndWhatWasThrown) {
  Fields fields{"", " 1 \n\0\xff"s, std::string(200000, 'x'), ""};
  const auto outcomes = run_errands({{"a", [&] { return fields; }},
                                     {"a", []() -> Fields { throw UsageError("misused"); }},
                                     {"a", []() -> Fields { _exit(1); }}},
                                    60s, file);
  EXPECT_EQ(outcomes[0].answer(), fields);
  EXPECT_THAT([&] { outcomes[1].answer(); }, testing::ThrowsMessage<UsageError>("misused"s));
  EXPECT_THROW(outcomes[2].answer(), Error);
}

TEST_F(ErrandsTest, HaveNoneOfTheCallersFiles) {
  const FileDescriptor inherited(fcntl(STDOUT_FILENO, F_DUPFD, 50));
  const auto look = [&] {
    return Fields{std::filesystem::read_symlink("/proc/self/fd/1"),
                  std::filesystem::read_symlink("/proc/self/fd/2"),
                  std::to_string(fcntl(inherited.get(), F_GETFD))};
  };
  EXPECT_EQ(run_errands({{"a", look}}, 60s, file).front().answer(),
            (Fields{"/dev/null", "/dev/null", "-1"}));
}

TEST_F(ErrandsTest, OnlyAFewGetStuckOnOneSubjectAndHoldUpNoOther) {
  const auto hang = [&]() -> Fields {
    std::ofstream(file, std::ios::app) << 'x';
    while (true) pause();
  };
  std::vector<Errand> errands(6, {"stuck", hang});
  errands.push_back({"well", [] { return Fields{"yes"}; }});
  const auto outcomes = run_errands(errands, 2s, file);
  EXPECT_EQ(std::ranges::count_if(outcomes, &Outcome::is_late), 6);
  EXPECT_EQ(outcomes.back().answer(), Fields{"yes"});
  EXPECT_EQ(std::filesystem::file_size(file), kMostPerSubject);
}

}  // namespace
}  // namespace dedup
