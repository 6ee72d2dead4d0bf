//go:build linux

package main

import (
	"os"
	"strings"
	"testing"
)

func TestTheHomeHasOpenWrtsLimits(t *testing.T) {
	script, err := os.ReadFile("../../../packaging/openwrt/files/toml.sh")
	if err != nil {
		t.Fatal(err)
	}
	if !strings.Contains(string(script), openWrtLimits+"EOF") {
		t.Error("openWrtLimits differs from the [limits] in toml.sh; copy them from there")
	}
}
