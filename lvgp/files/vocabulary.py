"""What a header's words mean, in the languages of the main exchanges."""

import functools
import re
import unicodedata
from typing import NamedTuple

from lvgp.contracts.catalogue import all_terms
from lvgp.options.reading import YEARS_IN
from lvgp.untyped import Given

_CURRENCIES = ("usd", "usdt", "eur")
_IDLE_WORDS = ("1545", "eod", *_CURRENCIES, "in", "en", "em")


_TRANSLATED_TERMS = {
    "barrier": "barrierlevel barriere barrera barreira 障碍价 バリア",
    "kind": "barriertype barrierkind",
    "coupon": "kupon cupon cupom 票息 クーポン",
}


def _spellings_of_term(name: str) -> str:
    """Return the headers of a term, both without their idle words and as one word."""
    parts = name.split("_")
    kept = [part for part in parts if part not in _IDLE_WORDS]
    own = dict.fromkeys(["".join(kept), "".join(parts)])
    return " ".join([*own, _TRANSLATED_TERMS.get(name, "")])


# Headers in lower case without punctuation or accents; where a file has several, the first wins.
_SPELLINGS = {
    "date": "quotedatetime quotereadtime snapshotutc date quotedate sessiondate tradedate "
    "datadate asofdate valuationdate pricingdate effectivedate businessdate bizdt traddt asof "
    "datetime timestamp snapshot snapshottime creationtimestamp 日期 交易日 交易日期 日付 取引日 "
    "基準日 일자 기준일 datum handelstag datedecotation fecha data datapregao",
    "expiry": "expiry expiration expirationdate expirydate expiredate exdate exdividenddate "
    "optionexpiration expdate expirdate expirydt xprydt maturitydate exp expires "
    "expirationtimestamp deliverytime 到期日 到期日期 行权日 最后交易日 満期日 満期 取引最終日 "
    "sq日 verfall verfallstag verfalltag verfallsdatum falligkeit echeance dateecheance "
    "datedecheance vencimiento fechadevencimiento fechavencimiento vencimento datadevencimento "
    "datavencimento 만기일 契約到期日 "
    "contractmonth expirymonth expirationmonth deliverymonth 到期月份 "
    "合约月份 限月 만기월 verfallsmonat",
    "maturity": "maturity texp t ttm tau tte timetomaturity timetoexpiry timetoexpiration years "
    "tenor term maturityyears expiryyears months weeks 期限 剩余期限 残存期間 laufzeit "
    "restlaufzeit maturite plazo prazo",
    "days": "days dte daystoexpiry daystoexpiration daystomaturity maturitydays daysleft 剩余天数 "
    "剩余日 残存日数 tage resttage jours dias",
    "strike": "strike strikeprice k strikes exerciseprice strikepr strkpric 行权价 行权价格 "
    "执行价 执行价格 履約價 行使價 행사가 행사가격 "
    "権利行使価格 行使価格 basispreis ausubungspreis prixdexercice "
    "prixexercice preciodeejercicio precioejercicio precodeexercicio precoexercicio",
    "moneyness": "moneyness ks kf relativestrike",
    "type": "optiontype type cpflag callput putcall cp right opttype optiontyp optntp callorput "
    "contracttype side flag 类型 期权类型 合约类型 认购认沽 買賣權 種類 種別 プットコール区分 typ "
    "optionstyp art sens tipo",
    "bid": "bid bestbid bidprice bidpx bestbidprice bid1price bid1 pxbid buyprice1 买价 买入价 "
    "买一价 買價 買気配 買気配値 買値 geld geldkurs achat demande compra demanda",
    "ask": "ask bestoffer offer bestask askprice askpx offerprice bestaskprice ask1price ask1 "
    "pxask sellprice1 卖价 卖出价 卖一价 賣價 売気配 売気配値 売値 brief briefkurs vente offre "
    "venta oferta venda",
    "price": "price 价格 価格 preis prix precio preco",
    "mid": "mid midprice midpoint optionprice premium mark markprice meanprice pxmid pramie prime "
    "prima premio",
    "settlement": "settlement settlementprice settle settlepr settleprice sttlmpric rtsettle "
    "pxsettle 结算价 今结算 結算價 清算値 清算価格 abrechnungspreis coursdecompensation "
    "compensation liquidacion preciodeliquidacion ajuste precodeajuste",
    "last": "last lastprice lastsale ltp lasttradeprice pxlast close closeprice clspric 最新价 "
    "收盘价 収盤價 現在値 終値 letzter schlusskurs dernier cloture ultimo cierre fechamento",
    "implied_vol": "impliedvol impliedvolatility iv implvolatility midiv ivmid markiv ivm windiv "
    "vol volatility impvol implvol sigma 隐含波动率 隱含波動率 インプライドボラティリティ "
    "implizitevolatilitat volatilitat volatiliteimplicite volatilite volatilidadimplicita "
    "volatilidad volatilidadeimplicita volatilidade",
    "bid_vol": "bidvol bidiv ivbid volbid bidimpliedvol impliedvolbid bid1iv",
    "ask_vol": "askvol askiv ivask volask askimpliedvol impliedvolask ask1iv",
    "delta": "delta",
    "spot": "spot spotprice underlyinglast stockpriceclose activeunderlyingprice underlyingprice "
    "underlyingclose underlyingvalue underlyingassetprice undrlygpric stockprice stkpx spotpx "
    "currentprice s s0 indexlevel underlyingmark quoteregularmarketprice 标的价格 标的价 "
    "标的收盘价 原資産価格 basiswertkurs kassakurs coursdusousjacent coursousjacent "
    "preciosubyacente preciodelsubyacente precodoativo",
    "index": "indexprice estimateddeliveryprice",
    "spot_bid": "underlyingbid",
    "spot_ask": "underlyingask",
    "forward": "forward fwd forwardprice f ifwd impliedforward impliedfwd 远期价格 terminkurs",
    "discount": "discount discountfactor df",
    "rate": "rate r riskfreerate interestrate zerorate irate domesticrate rd 无风险利率 利率 金利 "
    "zins zinssatz taux tasa taxa",
    "dividend": "dividend dividendyield q divyield div divrate yieldrate foreignrate "
    "股息率 配当利回り",
    "symbol": "optionsymbol contractsymbol optionroot instrument instrumentname option contract "
    "contractname occsymbol osi",
    "underlying": "underlying underlyingsymbol underlyingassetticker ticker symbol undlsymbol "
    "actsymbol tckrsymb secid 标的 标的代码 契約 原資産 기초자산 basiswert sousjacent subyacente "
    "ativo",
    "root": "root rootsymbol",
    "style": "style exercisestyle exercise exercisetype",
    "session": "tradingsession 交易時段 交易时段",
    "morning": "amsettlement",
    "stamp": "stamp",
    "milliseconds": "msofday",
    "settlement_time": "settlementtime",
    "calendar": "calendar",
    "forward_sd": "forwardsd",
    "rate_sd": "ratesd",
    "dividends": "dividends",
    "futures": "futures",
    "amount": "amount cashamount dividendamount cash betrag montant importe valor 金额 金額",
    "payoff": "payoff",
    "quantity": "quantity qty position units contracts lots anzahl menge stuck stuckzahl quantite "
    "cantidad quantidade 数量 枚数 수량",
    "side": "buysell bs longshort direction kaufverkauf achatvente compraventa compravenda 买卖 "
    "买卖方向 売買",
    "multiplier": "multiplier contractmultiplier contractsize lotsize mult multiplikator "
    "kontraktgroße multiplicateur quotite multiplicador 合约乘数 乘数 乗数",
    "id": "id tradeid name label",
    "mark": "",  # Only a book has one, and it knows its own spellings.
    **{
        name: _spellings_of_term(name)
        for name in all_terms()
        if name not in ("strike", "type", "exercise")
    },
    "quote_time": "quotetimeinlong quotetime lastquotelastupdated biddate updated",
    "last_trade": "lasttradedate lasttradetime",
}
NAMES = tuple(_SPELLINGS)
VALUES = ("bid", "ask", "price", "mid", "settlement", "implied_vol", "bid_vol", "ask_vol")
OF_OTHER_TABLES = {
    "amount",
    "payoff",
    "quantity",
    "side",
    "multiplier",
    "id",
    "mark",
    *all_terms(),
} - {
    "strike",
    "type",
}
"""Names that mean nothing in a chain."""
SIDED = (*VALUES, "symbol", "last", "delta")
_SIDE_WORDS = {
    "call": "c call calls ce 认购 认购期权 看涨 看涨期权 購 認購 買權 コール 콜 kauf kaufoption "
    "achat optiondachat compra opciondecompra opcaodecompra",
    "put": "p put puts pe 认沽 认沽期权 看跌 看跌期权 沽 認沽 賣權 プット 풋 verkauf "
    "verkaufsoption vente optiondevente venta venda opciondeventa opcaodevenda",
}
_DIRECTION_WORDS = {
    "buy": "buy b bought bot long l kauf achat compra 买 买入 買 買い 매수",
    "sell": "sell s sold sld short verkauf vente venta venda 卖 卖出 賣 売 売り 매도",
}
_UNIT_WORDS = {
    "percent": "pct percent perc prozent",
    "basis points": "bp bps",
    "cents": "cents cent pence",
    "years": "years year yrs yr y jahre ans annees anos 年",
    "months": "months month mths mo m monate mois meses 月",
    "weeks": "weeks week wks w wochen semaines semanas 周",
    "days": "days day d tage jours dias 天 日",
}
_NOT_THE_QUOTE = ("day", "prev", "previous", "lasttrade", "underlying", "underlyingasset", "stats")
"""In nested data, what stands under these is not the option's present quote."""


class Meaning(NamedTuple):
    """What a header stands for."""

    name: str
    side: str = ""
    rank: float = 0
    """Where a file has several columns of one name, the lowest wins."""


def words(cell: Given) -> list[str]:
    """Split a header into plain words, in lower case and without accents."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", str(cell)[:200])
    letters = unicodedata.normalize("NFKD", text.lower())
    return re.findall(r"[^\W\d_]+|\d+", "".join(c for c in letters if not unicodedata.combining(c)))


def key(cell: Given) -> str:
    """Return a header's words as one, which is how spellings are compared."""
    return "".join(words(cell))


def _by_word(table: dict[str, str]) -> dict[str, str]:
    return {key(word): name for name, listed in table.items() for word in listed.split()}


_SIDES = _by_word(_SIDE_WORDS)
_UNITS = _by_word(_UNIT_WORDS)
_DIRECTIONS = _by_word(_DIRECTION_WORDS)
_IN_SESSIONS = re.compile(
    "trading ?days|business ?days|working ?days|bus ?days|sessions|handelstage|jours ouvres|"
    "dias uteis|dias habiles|交易日数|営業日"
)
_MEANINGS = {
    key(spelling): Meaning(name, "", rank)
    for name, spellings in _SPELLINGS.items()
    for rank, spelling in enumerate(spellings.split())
}


def side_of(cell: Given) -> str:
    """Return `call`, `put` or nothing."""
    return _SIDES.get(key(cell), "")


def direction_of(cell: Given) -> str:
    """Return `buy`, `sell`, or nothing."""
    return _DIRECTIONS.get(key(cell), "")


def sides_in(cell: Given) -> list[str]:
    """Return the sides that a title names in whole words."""
    return [_SIDES[word] for word in words(cell) if len(word) > 1 and word in _SIDES]


def unit_of(header: Given) -> str:
    """Return the unit that a header states, or nothing."""
    parts = words(header)
    if _IN_SESSIONS.search(" ".join(parts)):
        return "trading-days"
    # A lone letter is a unit only at the end, and not in `Prix d'exercice`.
    named = [w for w in parts[:-1] if len(w) > 1 or not w.isascii()] + parts[-1:]
    units = [_UNITS[w] for w in named if w in _UNITS and (len(parts) > 1 or len(w) > 2)]
    return "percent" if re.search("[%\uff05]", str(header)) else units[-1] if units else ""


@functools.lru_cache(4096)
def meaning(cell: Given) -> Meaning | None:
    """Return what a header stands for, or None if it is not known."""
    if not isinstance(cell, str):
        return None
    parent, _, leaf = cell.rpartition(" > ")
    texts = [cell, re.sub(r"[(\[\uff08].*[)\]\uff09]", "", cell)]
    for text in texts + [leaf] * (bool(parent) and key(parent) not in _NOT_THE_QUOTE):
        parts = [word for word in words(text) if word not in _IDLE_WORDS]
        # Beside a price in currency, the plain header may stand over one in coin.
        shift = 100 * ("eod" in words(cell)) - 0.5 * any(x in _CURRENCIES for x in words(cell))
        if found := _whole_meaning("".join(parts)):
            return found._replace(rank=found.rank + shift)
        if len(parts) > 1 and parts[-1] in _UNITS:
            found = _whole_meaning("".join(parts[:-1]))
            timed = found and found.name in ("maturity", "expiry")
            if found and (timed or _UNITS[parts[-1]] not in YEARS_IN):
                return found
    return Meaning("days", "", 50) if _IN_SESSIONS.search(" ".join(words(cell))) else None


def _whole_meaning(whole: str) -> Meaning | None:
    if whole in _MEANINGS:
        return _MEANINGS[whole]
    if whole in _SIDES and len(whole) > 1:
        return Meaning("price", _SIDES[whole], 50)
    for mark, side in _SIDES.items():
        for rest in (whole.removeprefix(mark), whole.removesuffix(mark)):
            if (found := _MEANINGS.get(rest)) and found.name in SIDED:
                return found._replace(side=side)
    return None
