package policies_test

import (
	"fmt"
	"reflect"
	"strings"
	"testing"

	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

func TestRulesAndQuotasSurviveBeingShown(t *testing.T) {
	cfg := parse(t, `
rules: [{match: "o/a", pin: false, prefetch: {}}, {match: "o/**", tier1: false, ttl: 1h, stale_commit_retention: 7d, pin: no, final: yes}]
quotas: [{match: "o/a/**", share: 2GiB, limit: 40%}, {match: "o/b/**", limit: 1GiB}, {match: "o/**", share: 10%}]`)
	text, err := cfg.YAML()
	kit.Check(t, err)
	if again := parse(t, string(text)); !reflect.DeepEqual(again.Rules, cfg.Rules) || !reflect.DeepEqual(again.Quotas, cfg.Quotas) {
		t.Errorf("%+v and %+v came back from\n%s", again.Rules, again.Quotas, text)
	}
	if share, limit := cfg.Quotas[0].Bounds(10 << 30); share != 2<<30 || limit != 4<<30 {
		t.Errorf("the share is %d, and the limit %d", share, limit)
	}
}

func TestQuotasThatCannotHoldAreRefused(t *testing.T) {
	for quotas, want := range map[string]string{
		`{match: "o/**"}`:                                               "must be over 0%",
		`{match: "o/**", share: 5%, limit: 0}`:                          "0 is unclear",
		`{match: "o/**", share: 50%, limit: 1g}`:                        "over the limit",
		`{match: "o/**", share: 30}`:                                    "has no unit",
		`{match: "o/a/**", share: 8GiB}, {match: "o/b/**", share: 30%}`: "over tier2.capacity",
	} {
		if _, err := policies.Parse([]byte("quotas: [" + quotas + "]")); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gives %v, want %q", quotas, err, want)
		}
	}
}

func TestRulesThatCanNeverApplyAreNamed(t *testing.T) {
	for rules, want := range map[string]string{
		`{match: "o/**", pin: true}, {match: "o/a/*.tip", pin: false}`:                                "by rules[0]",
		`{match: "**/*.tip", pin: true}, {match: "o/**", ttl: 1h}, {match: "o/{a,b}/x.tip", ttl: 2h}`: "by rules[1]",
		`{match: "o/logs-*/**"}, {match: "o/logs-2025-*/**", ttl: 1h}`:                                "is final",
		`{match: "typo*/**", pin: true}`:                                                              "origin's name",
		`{match: "**/*.cfs", stale_commit_retention: 1d}`:                                             "whole shards",
		`{match: "o/**", pin: true}, {match: "o/a/**", tier1: false}`:                                 "",
		`{match: "o/*", pin: true}, {match: "o/**", pin: false}`:                                      "",
		`{match: "**/a*", pin: true}, {match: "**/{a,b}", pin: false}`:                                "",
		`{match: "**/x", pin: true}, {match: "{o/a,o/b}/y", pin: false}`:                              "",
	} {
		got := fmt.Sprint(parse(t, "origins: {o: {}}\nrules: ["+rules+"]").Warnings())
		if (want == "") != (got == "[]") || !strings.Contains(got, want) {
			t.Errorf("%s gives %s, want %q", rules, got, want)
		}
	}
}
