package access_test

import (
	"bytes"
	"testing"

	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/lookup"
)

func TestTheOperatorHasItsOwnClass(t *testing.T) {
	for _, rules := range [][]access.Rule{nil, {{Clients: guestNet}}} {
		c := access.Classifier{Machine: machine}
		c.AddRules(rules)
		host := from("127.0.0.1", lo)
		operator := host
		operator.Role = lookup.Operator
		if bytes.Equal(c.AppendClass(nil, host), c.AppendClass(nil, operator)) {
			t.Errorf("with rules %v it shares answers with a host", rules)
		}
	}
}

func TestAClientWhoseLinkIsInDoubtGetsNoShare(t *testing.T) {
	shared := []access.Rule{{Shared: true, Interfaces: []string{"lan"}}}
	borrowed := machine.Decide(shared, from("192.168.1.50", guest))
	if !borrowed.IsNothing() {
		t.Error("a guest gets it by an address from lan")
	}
	twins := access.NewMachine([]lookup.Interface{
		{Name: "lan", Index: lan, Addrs: prefixes("10.0.0.1/24")},
		{Name: "guest", Index: guest, Addrs: prefixes("10.0.0.2/24")},
	})
	ambiguous := twins.Decide(shared, named("10.0.0.9/32"))
	if !ambiguous.IsNothing() {
		t.Error("an address that two links have gets it")
	}
}
