// SPDX-License-Identifier: GPL-2.0-or-later
// The comparison's report.
#include <sstream>

#include "report/results.hpp"
#include "text_file.hpp"

namespace report {
namespace {

// Fields end with '|' here.
Results results_with(const std::string& records) {
  std::string text =
      "table|t|linear|A <b> & c|ms\n"
      "sample|t|job|linear|1|10\nsample|t|job|linear|2|20\nsample|t|job|linear|3|400\n"
      "sample|t|job|select|1|5\nsample|t|job|select|2|18\nsample|t|job|select|3|100\n" +
      records;
  std::ranges::replace(text, '|', '\t');
  std::istringstream stream(text);
  return read_results(stream);
}

TEST(Report, GivesMediansAndRanges) {
  EXPECT_THAT(markdown(results_with("sample|t|job|select|4|20\n")).text,
              testing::HasSubstr("| job | 20.0 (10.0–400) | 19.0 (5.00–100) |"));
}

TEST(Report, JudgesABoundByTheMedianOfEachRoundsRatio) {
  const std::vector<std::pair<std::string, std::string>> cases{
      {"<=|0.5|linear", "| 0.500 (0.250–0.900) | met |"},
      {"<|0.5|linear", "MISSED"},
      {">=|0.6|linear", "MISSED"},
      {">=|18|-", "| met |"},
      {">=|19|-", "MISSED"},
      {">=|1|vdo", "not measured"}};
  for (const auto& [bound, verdict] : cases) {
    const Markdown page = markdown(results_with("bound|t|job|select|" + bound));
    EXPECT_THAT(page.text, testing::HasSubstr(verdict));
    EXPECT_EQ(page.missed, verdict == "MISSED" ? 1 : 0);
  }
}

TEST(Report, GivesCutsAgainstEachOtherTarget) {
  const Results results =
      results_with("sample|t|job|off|1|4\ncut|t|select|off\ncut|t|select|linear\ncut|t|select|vdo");
  EXPECT_THAT(markdown(results).text,
              testing::AllOf(testing::HasSubstr("against off | Cut by select against dm-linear |"),
                             testing::HasSubstr("| job | -25.0% | 50.0% (10 to 75) |  |")));
}

TEST(Report, ChartsRatiosAndEscapesText) {
  EXPECT_THAT(
      chart(results_with("").tables[0]),
      testing::AllOf(testing::HasSubstr("A &lt;b> &amp; c"), testing::HasSubstr("0.50 × (18.0)"),
                     testing::HasSubstr("width='390'"), testing::HasSubstr("width='195'")));
}

TEST(Report, RefusesASampleThatIsNoFigure) {
  for (const char* bad :
       {"sample|t|job|vdo|1|nan", "sample|t|job|vdo|1|", "sample|u|job|vdo|1|1"}) {
    EXPECT_THAT([&] { results_with(bad); }, fails_with("line 8: "));
  }
}

}  // namespace
}  // namespace report
