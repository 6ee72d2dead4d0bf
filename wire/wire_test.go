package wire_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"unicode"

	"github.com/google/go-cmp/cmp"
	"github.com/miekg/dns"
	"pgregory.net/rapid"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/wire"
)

func TestMain(m *testing.M) { simnet.Main(m) }

func ExampleParseName() {
	name, _ := wire.ParseName(`Room 2\.1._ipp._tcp.local`)
	instance, _ := name.Cut()
	moved, _ := name.Rebase(wire.MustName("local"), wire.MustName("Café.home.arpa"))
	fmt.Println(instance)
	fmt.Println(moved)
	// Output:
	// Room 2.1
	// Room 2\.1._ipp._tcp.Café.home.arpa.
}

func TestParseNameErrors(t *testing.T) {
	for text, want := range map[string]string{
		"": "empty label", "a..b": "empty label", ".a": "empty label",
		`a\`: "backslash", `a\25`: "backslash", `a\256`: "backslash",
		strings.Repeat("x", 64):                        "limit is 63",
		strings.Repeat(strings.Repeat("x", 63)+".", 4): "longer than 255",
	} {
		if _, err := wire.ParseName(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("ParseName(%q) = %v, want an error about %q", text, err, want)
		}
	}
}

// RFC 1035 §2.3.4
func TestANameMayHave255BytesAndNoMore(t *testing.T) {
	parent := wire.MustName(strings.Repeat(strings.Repeat("x", 63)+".", 3))
	for length, fits := range map[int]bool{255: true, 256: false} {
		label := strings.Repeat("y", length-parent.Len()-1)
		if _, err := parent.Child(label); (err == nil) != fits {
			t.Errorf("making %d bytes: %v", length, err)
		}
		if _, ok := wire.MustName(label+".local").Rebase(wire.MustName("local"), parent); ok != fits {
			t.Errorf("rebasing to %d bytes: %v", length, ok)
		}
		question := slices.Concat([]byte{byte(len(label))}, []byte(label), parent.Append(nil), simnet.Hex("0001 0001"))
		if _, err := wire.NewReader(question, 0).Question(); (err == nil) != fits {
			t.Errorf("reading %d bytes: %v", length, err)
		}
	}
}

var anyName = rapid.Custom(func(t *rapid.T) wire.Name {
	label := rapid.OneOf(
		rapid.SampledFrom([]string{"local", "Local", "_ipp", "_tcp", "a.b", `\`, "\x1b[2J", "\u202e", "Café"}),
		rapid.Map(rapid.SliceOfN(rapid.Byte(), 1, 20), func(b []byte) string { return string(b) }),
	)
	name, _ := wire.Name{}.Child(rapid.SliceOfN(label, 0, 5).Draw(t, "labels")...)
	return name
})

func TestNamesSurviveTextAndCannotActOnATerminal(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		name := anyName.Draw(t, "name")
		for _, text := range []string{name.String(), name.ZoneText()} {
			if back, err := wire.ParseName(text); err != nil || back != name {
				t.Fatalf("%q came back as %q, %v", text, back, err)
			}
			if strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsGraphic(r) }) {
				t.Fatalf("%q is not printable", text)
			}
		}
	})
}

func TestOnlyASCIICaseIsFolded(t *testing.T) {
	name := wire.MustName("CAFÉ.Local")
	if got := name.Fold().String(); got != "cafÉ.local." {
		t.Errorf("folded to %q", got)
	}
	if !name.Equal(wire.MustName("cafÉ.LOCAL")) || name.Equal(wire.MustName("café.local")) {
		t.Error("Equal does not follow RFC 6762 §16")
	}
	if wire.MustName(`a\005local`).Within(wire.MustName("local")) {
		t.Error("bytes inside a label were taken for a suffix")
	}
}

func TestCompressedRecordsArriveByteForByte(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		b := wire.NewBuilder(wire.HeaderLen, rapid.IntRange(12, 600).Draw(t, "limit"), wire.CompressMulticast)
		var want []wire.Record
		for range rapid.IntRange(0, 12).Draw(t, "count") {
			r := wire.NewSRV(anyName.Draw(t, "owner"), 120, 0, 0, 631, anyName.Draw(t, "target"))
			if b.Record(r, dns.ClassINET) {
				want = append(want, r)
			}
		}
		reader := wire.NewReader(b.Bytes(), wire.HeaderLen)
		for _, r := range want {
			if got, err := reader.Record(); err != nil || got.Record != r {
				t.Fatalf("read %v, %v; want %v", got, err, r)
			}
		}
		if len(b.Bytes()) > b.Limit || len(reader.Rest()) > 0 {
			t.Fatalf("%d bytes of at most %d, %d left over", len(b.Bytes()), b.Limit, len(reader.Rest()))
		}
	})
}

func TestUnicastDoesNotCompressSRVTargets(t *testing.T) {
	b := wire.NewBuilder(0, 512, wire.CompressUnicast)
	b.Record(simnet.Record("a.b. 1 SRV 0 0 1 a.b."), dns.ClassINET)
	if want := simnet.Hex("01'a' 01'b' 00 0021 0001 00000001 000b 0000 0000 0001 01'a' 01'b' 00"); !slices.Equal(b.Bytes(), want) {
		t.Errorf("got %x", b.Bytes())
	}
}

func TestABadRecordCostsOnlyItself(t *testing.T) {
	const good = "01'a' 00 0001 0001 00000078 0004 0a000001"
	for name, bad := range map[string]string{
		"empty NSEC block": "01'a' 00 002f 0001 00000078 000a c000 0000 0004 00000008",
		"short address":    "01'a' 00 0001 0001 00000078 0003 0a0000",
		"TXT overruns":     "01'a' 00 0010 0001 00000078 0002 05'x'",
		"pointer loop":     "01'a' 00 000c 0001 00000078 0002 c00d",
		"owner points out": "ffff 0001 0001 00000078 0004 0a000001",
		"SRV with no name": "01'a' 00 0021 0001 00000078 0006 000000000000",
		"bytes after PTR":  "01'a' 00 000c 0001 00000078 0003 c000 00",
		"one-string HINFO": "01'a' 00 000d 0001 00000078 0002 01'x'",
		"truncated NAPTR":  "01'a' 00 0023 0001 00000078 0001 00",
	} {
		r := wire.NewReader(simnet.Hex(bad+good), 0)
		if _, err := r.Record(); !errors.Is(err, wire.ErrBadRecord) {
			t.Errorf("%s: got %v", name, err)
		}
		if next, err := r.Record(); err != nil || next.String() != "a. 120 A 10.0.0.1" {
			t.Errorf("%s: the next record is %v, %v", name, next, err)
		}
	}
}

func TestNSECBitmap(t *testing.T) {
	types := []uint16{dns.TypeCAA, dns.TypeA, dns.TypeNSEC, dns.TypeTXT}
	nsec := wire.NewNSEC(wire.MustName("a"), 1, wire.MustName("b"), types)
	if got := nsec.DataText(); got != "b. A TXT NSEC CAA" {
		t.Errorf("got %q", got)
	}
	for rrtype := range uint16(600) {
		if nsec.Lists(rrtype) != slices.Contains(types, rrtype) {
			t.Errorf("Lists(%d) = %v", rrtype, nsec.Lists(rrtype))
		}
	}
}

func TestDataTextIsPrintable(t *testing.T) {
	for _, rrtype := range []uint16{dns.TypeNULL, dns.TypeTXT, dns.TypeHINFO, 65280} {
		text := wire.Record{Type: rrtype, Data: "\x02\x1b[\x02\x07\n"}.DataText()
		if strings.ContainsFunc(text, unicode.IsControl) {
			t.Errorf("type %d: %q", rrtype, text)
		}
	}
}

func TestDiffIsTheNetEffect(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		source, reader := map[string]wire.Record{}, map[string]wire.Record{}
		var diff wire.Diff
		read := func() {
			for _, c := range diff.Take() {
				if held, ok := reader[c.Data]; ok != c.Removed || ok && held != c.Record {
					t.Fatalf("%v does not fit %v", c, reader)
				}
				reader[c.Data] = c.Record
				if c.Removed {
					delete(reader, c.Data)
				}
			}
		}
		for range rapid.IntRange(0, 80).Draw(t, "steps") {
			r := wire.NewTXT(wire.Name{}, rapid.Uint32Range(1, 2).Draw(t, "ttl"), fmt.Sprint(rapid.IntRange(0, 12).Draw(t, "which")))
			if held, ok := source[r.Data]; ok {
				delete(source, r.Data)
				diff.Apply(wire.Change{Record: held, Removed: true})
			} else {
				source[r.Data] = r
				diff.Apply(wire.Change{Record: r})
			}
			if rapid.IntRange(0, 20).Draw(t, "read") == 0 {
				read()
			}
		}
		read()
		if !cmp.Equal(source, reader) || diff.Size() != 0 {
			t.Fatalf("reader has %v, source %v", reader, source)
		}
	})
}

func TestChangesThatCancelOutTakeNoRoom(t *testing.T) {
	r := simnet.Record("a. 120 A 10.0.0.1")
	var diff wire.Diff
	diff.Apply(wire.Change{Record: r})
	if diff.Size() != r.Len() {
		t.Errorf("a record of %d bytes takes %d", r.Len(), diff.Size())
	}
	diff.Apply(wire.Change{Record: r, Removed: true})
	if diff.Size() != 0 {
		t.Errorf("%d bytes are left", diff.Size())
	}
}

func TestARemovalIsSkippedOnlyForTheSameRecord(t *testing.T) {
	removal := wire.Change{Record: simnet.Record("a. 120 A 10.0.0.1"), Removed: true}
	for text, isSkipped := range map[string]bool{"a. 60 A 10.0.0.1": true, "a. 120 A 10.0.0.2": false, "b. 120 A 10.0.0.1": false} {
		changes := []wire.Change{removal, {Record: simnet.Record(text)}}
		want := changes
		if isSkipped {
			want = changes[1:]
		}
		if got := wire.SkipRetimed(changes); !slices.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
	}
}
