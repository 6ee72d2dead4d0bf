package mirror

import (
	"net/netip"
	"sync"

	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/wire"
)

// An inbox takes what the responder reports. That comes from the link's receive
// path, which must not wait for the mirror.
type inbox struct {
	wake      chan struct{}
	mu        sync.Mutex
	news      news
	questions fair.Queue[question]
}

type news struct {
	outcomes  []outcome
	questions []question
	departed  bool
}

// An outcome is what became of a name on the link.
type outcome struct {
	name   wire.Name
	result result
}

type result uint8

const (
	won result = iota
	lostInProbing
	lostAfterAnnouncing
)

type question struct {
	wire.Question
	asker netip.Addr
}

func (i *inbox) won(name wire.Name) {
	i.add(func(n *news) { n.outcomes = append(n.outcomes, outcome{name, won}) })
}

func (i *inbox) lost(name wire.Name, announced bool) {
	o := outcome{name, lostInProbing}
	if announced {
		o.result = lostAfterAnnouncing
	}
	i.add(func(n *news) { n.outcomes = append(n.outcomes, o) })
}

func (i *inbox) departed() { i.add(func(n *news) { n.departed = true }) }

func (i *inbox) wanted(q wire.Question, asker netip.Addr) {
	const maxQuestions = 1024 // any more will be asked again
	i.add(func(*news) {
		i.questions.Push(fair.Party{Addr: asker}, question{q, asker})
		if i.questions.Len() > maxQuestions {
			i.questions.Shed()
		}
	})
}

func (i *inbox) add(change func(*news)) {
	i.mu.Lock()
	defer i.mu.Unlock()
	change(&i.news)
	i.signal()
}

func (i *inbox) take() news {
	i.mu.Lock()
	defer i.mu.Unlock()
	taken := i.news
	i.news = news{}
	for i.questions.Len() > 0 {
		taken.questions = append(taken.questions, i.questions.Pop())
	}
	return taken
}

func (i *inbox) signal() {
	select {
	case i.wake <- struct{}{}:
	default:
	}
}
