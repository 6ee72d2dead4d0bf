package fair_test

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"github.com/sdproxy/sdproxy/internal/fair"
)

func party(network, addr string) fair.Party {
	return fair.Party{Network: network, Addr: netip.MustParseAddr(addr)}
}

func guest(i int) fair.Party { return party("guest", fmt.Sprint("10.0.3.", i)) }

var laptop = party("lan", "10.0.2.2")

func TestAPartySurvivesBeingAnAsker(t *testing.T) {
	for _, p := range []fair.Party{{}, {Network: "lan"}, laptop, party("lan", "fe80::1"), party("", "10.0.0.1"), fair.Operator} {
		if got := fair.OfAsker(p.Asker()); got != p {
			t.Errorf("%v became %v", p, got)
		}
	}
}

func TestNetworksTakeTurnsAndThenAddresses(t *testing.T) {
	var q fair.Queue[string]
	for _, value := range []string{"a1", "a2", "a3"} {
		q.Push(guest(1), value)
	}
	q.Push(guest(2), "b1")
	q.Push(laptop, "c1")
	q.Remove(q.Push(laptop, "withdrawn"))
	q.Push(laptop, "c2")
	if all := slices.Collect(q.All()); len(all) != 6 || q.Held(laptop) != 2 {
		t.Errorf("holds %q, %d of them the laptop's", all, q.Held(laptop))
	}
	var got []string
	for q.Len() > 0 {
		got = append(got, q.Pop())
	}
	if want := []string{"a1", "c1", "b1", "c2", "a2", "a3"}; !slices.Equal(got, want) || q.Peek() != nil {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestAFullTableForgetsTheFloodsOldest(t *testing.T) {
	for name, flooder := range map[string]func(int) fair.Party{
		"one address":     func(int) fair.Party { return party("lan", "10.0.2.3") },
		"another network": func(i int) fair.Party { return guest(i % 250) },
		"a whole /64":     func(i int) fair.Party { return party("lan", fmt.Sprintf("fd00::%x", i)) },
	} {
		var q fair.Queue[int]
		q.Push(laptop, -1)
		for i := range 1000 {
			q.Push(flooder(i), i)
			if q.Len() > 10 && q.Shed() < 0 {
				t.Fatalf("%s displaced the laptop", name)
			}
		}
		if !slices.Contains(slices.Collect(q.All()), 999) {
			t.Errorf("%s: the newest was forgotten", name)
		}
	}
}

func fill(q *fair.Quota, p fair.Party, limit fair.Limit) (taken int) {
	for q.Take(p, limit) {
		taken++
	}
	return taken
}

func TestAQuotaKeepsRoomForOthers(t *testing.T) {
	var q fair.Quota
	limit := fair.Limit{Total: 256, Few: 4}
	if got := fill(&q, guest(1), limit); got != 224 {
		t.Errorf("one address got %d", got)
	}
	if got := fill(&q, guest(2), limit); got != limit.Few {
		t.Errorf("its neighbour got %d", got)
	}
	for i := range 200 {
		fill(&q, party("guest", fmt.Sprintf("10.%d.0.1", i)), limit)
	}
	if q.Used() != 248 {
		t.Errorf("one network got %d", q.Used())
	}
	for i := range 20 {
		if got := fill(&q, party(fmt.Sprint("vlan", i), "fe80::1"), limit); got < limit.Few {
			t.Errorf("network %d got %d", i, got)
		}
	}
	if got := fill(&q, fair.Operator, limit); got != 32 {
		t.Errorf("the operator got %d", got)
	}
}

func TestWhatIsReleasedCanBeTakenAgain(t *testing.T) {
	var q fair.Quota
	limit := fair.Limit{Total: 100, Each: 3, Few: 2}
	if got := fill(&q, laptop, limit); got != 3 || q.HasRoom(laptop, limit) {
		t.Fatalf("got %d", got)
	}
	q.Release(laptop)
	if q.Held(laptop) != 2 || !q.Take(laptop, limit) {
		t.Error("no room after a release")
	}
}
